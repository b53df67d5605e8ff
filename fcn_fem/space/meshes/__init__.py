"""Meshes with named regions and boundaries: made, read from files, and refined."""

from fcn_fem.space.meshes.boxes import box
from fcn_fem.space.meshes.domain import Domain, as_domain
from fcn_fem.space.meshes.groups import Group
from fcn_fem.space.meshes.reading import read_mesh

__all__ = ["Domain", "Group", "as_domain", "box", "read_mesh"]
