"""What the photons tell of the instrument and the point sources. Arrays only."""
