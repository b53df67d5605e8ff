"""Fitting the order and the material values to measurements."""

from fcn_fem.fitting.procedure import fit

__all__ = ["fit"]
