"""Figures, drawn without pyplot so that a caller's own plots are left alone."""
