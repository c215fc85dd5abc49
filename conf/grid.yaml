# The paper's exhaustive search, on simulated data. With bayes.yaml:
#
#   srtsearch simulate conf/simulated
#   srtsearch run conf/grid.yaml
#   srtsearch run conf/bayes.yaml
#   srtsearch compare runs/crab-grid runs/crab-bayes
name: crab
source: {x: 41, y: 41}                  # a pixel of the counts image, from 1, as DS9 shows it
detectors:
  hxi1:
    counts: simulated/soft-hxi1.fits    # [phase, y, x]; paths are relative to this file
    psf: simulated/psf-hxi1.fits
    livetime: [0.751, 0.782, 0.784, 0.784, 0.783, 0.754, 0.741, 0.774, 0.768, 0.742]
    background: 0.0017                  # counts per pixel
search:
  method: grid
  mu: {min: 1e-10, max: 1, per_decade: 1}
  gamma: {min: 1e-10, max: 1, per_decade: 1}
  folds: 5
  seed: 0
  rule: one-se
analysis: {axis_angle: 54}
