"""How a telescope sees the sky: its PSF, and its response as an operator."""
