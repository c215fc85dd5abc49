preset: sharp
source: all
margin: 3
search: {folds: 3, racing: true}
detectors:
  a: {counts: streaked.fits.gz, psf: {file: psf.fits.gz, refine: stars}, background: auto, streak: auto}
