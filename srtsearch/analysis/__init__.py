"""From a solution to physical quantities. No files."""
