margin: 3
phases: 4
events: {field: {x: 13, y: 10, size: [24, 18]}}
search: {method: bayes, budget: 8, folds: 3, mu: {min: 1e-6, max: 1}, gamma: [1e-9, 1e-6, 1e-3]}
detectors:
  a: {events: events.fits.gz, psf: {fwhm: 2, refine: true}, livetime: 1, background: 0}
