preset: sharp
source: all
margin: 3
search: {folds: 3}
detectors:
  a: {counts: field-soft.fits.gz, psf: psf.fits.gz, background: auto}
