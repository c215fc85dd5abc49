"""From settings to calibrated bands, and from files to first settings."""
