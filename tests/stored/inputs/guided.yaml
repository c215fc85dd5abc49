preset: sharp
source: [{x: 19, y: 16}, {x: 10, y: 9, pulsed: false}, {x: 37, y: 29, pulsed: false}]
margin: 3
search: {folds: 3, mu: [0.1, 1, 10, 100]}
detectors:
  a: {psf: psf.fits.gz}
bands:
  soft: {energy: [1, 3], detectors: {a: {counts: field-soft.fits.gz, background: 1}}}
  hard: {energy: [3, 8], guide: soft, detectors: {a: {counts: field-hard.fits.gz, background: 0.2}}}
