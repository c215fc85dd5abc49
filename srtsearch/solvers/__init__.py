"""Minimisers of the cost. Arrays only."""
