"""The sweep's folder and everything in it."""
