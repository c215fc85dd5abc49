"""Configuration and data files in, a validated `Band` out."""
