"""Cross-validation: folds, trials, proposals and selection. No Ray and no MLflow."""
