"""Names in an output folder that no sweep or band may take."""

# MLflow's store, beside the sweeps' folders.
DATABASE, ARTIFACTS = "mlflow.db", "mlartifacts"
# The files that compare a sweep's bands. They lie beside the bands' folders.
ACROSS_BANDS = ("hardness.fits", "bands.json", "colour.png", "colour.pdf")
# A Bayesian sweep's studies, which lie there too.
STUDIES = "optuna.db"
