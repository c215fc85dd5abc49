"""Event lists, from their rows to a cube of counts."""
