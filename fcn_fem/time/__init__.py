"""Grids, step control, kernels and histories. NumPy only."""
