"""The sweep's folder: every stored format, and reading older ones."""
