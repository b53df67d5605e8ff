"""Refining the mesh and the steps, until the observables have the accuracy that was asked for."""
