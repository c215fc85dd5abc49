"""Compiled twins of the array expressions that take most of a fit's time on a CPU."""
