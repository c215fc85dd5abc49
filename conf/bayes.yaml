# The Bayesian search of the same data, lattice and folds as grid.yaml, which says how to run both.
name: crab
source: {x: 41, y: 41}
detectors:
  hxi1:
    counts: simulated/soft-hxi1.fits
    psf: simulated/psf-hxi1.fits
    livetime: [0.751, 0.782, 0.784, 0.784, 0.783, 0.754, 0.741, 0.774, 0.768, 0.742]
    background: 0.0017
search:
  method: bayes
  budget: 25                            # of the lattice's 121 pairs; raise it to extend the sweep
  seed: 0                               # deals the folds, and seeds Optuna
analysis: {axis_angle: 54}
