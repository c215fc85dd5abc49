"""Mirroring sweeps into MLflow, and serving its UI. The only importer of MLflow."""
