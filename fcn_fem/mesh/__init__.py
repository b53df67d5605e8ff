"""Meshes with named regions and boundaries: made, read from files, and refined."""

from fcn_fem.requirements import require_dolfinx

require_dolfinx()

# ruff: noqa: E402
from fcn_fem.mesh.boxes import box
from fcn_fem.mesh.domain import Domain, as_domain
from fcn_fem.mesh.groups import Group
from fcn_fem.mesh.reading import read_mesh

__all__ = ["Domain", "Group", "as_domain", "box", "read_mesh"]
