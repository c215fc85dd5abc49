"""The release, apart from the package's root so that every part may import it."""

__version__ = "0.4.0"
