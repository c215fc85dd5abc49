"""Files in, arrays on one sky grid out. A reader fits nothing."""
