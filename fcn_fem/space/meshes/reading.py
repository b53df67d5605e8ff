"""Reading a mesh file."""

from typing import Any

from fcn_fem.space.meshes.domain import Domain


def read_mesh(path: Any, **options: Any) -> Domain:
    raise NotImplementedError("the readers come with the next commit")
