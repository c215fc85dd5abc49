"""PSFs, a module for each kind of file or formula. All give the PSF at a place of the field."""
