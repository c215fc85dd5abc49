preset: sharp
source: auto
margin: 3
search: {folds: 3, racing: true}
detectors:
  a: {counts: faint-pulse.fits.gz, psf: pulsed, livetime: 1, background: auto}
