"""Simulated observations, for the demo, the tests and the benchmarks."""
