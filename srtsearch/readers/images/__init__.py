"""Images of counts, exposure, background and good pixels."""
