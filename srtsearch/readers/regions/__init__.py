"""Region files, as DS9 and CIAO write them."""
