"""The configuration: text in, settings out."""
