"""Fitting the order and the material values to measurements."""

from fcn_fem.studies.fitting.procedure import fit

__all__ = ["fit"]
