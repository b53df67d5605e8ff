"""Meshes, data, forms, boundary conditions and projections. Knows no time scheme."""

from fcn_fem.requirements import require_dolfinx

require_dolfinx()
