"""The cost that a fit minimises, on the CPU or a GPU. Arrays only."""
