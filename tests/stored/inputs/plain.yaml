source: {x: 11, y: 8}
margin: 3
search: {method: bayes, racing: true, budget: 12, folds: 3, mu: {min: 1e-7, max: 1e-1}, gamma: [1e-9, 1e-3]}
detectors:
  a: {counts: counts.fits.gz, psf: psf.fits.gz, livetime: [0.9, 0.7, 0.8, 0.95], background: 0.5}
