preset: sharp
margin: 3
search: {folds: 3}
detectors:
  a: {counts: counts.fits.gz, psf: pulsed, livetime: [0.9, 0.7, 0.8, 0.95], background: 0.5}
