"""The matrices and loads of each term, with streamline-upwind (SUPG) test functions if needed."""

from functools import partial
from typing import Any

import numpy as np

from fcn_fem.fem.affine import Scaled
from fcn_fem.fem.scalar import ScalarSpace
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.expressions.tree import ONE
from fcn_fem.model.fields import Field, Shape, Uniform
from fcn_fem.model.model import Model
from fcn_fem.parallel import largest, together


def as_matrix(values: Any, block: QuadratureBlock) -> np.ndarray:
    """A diffusivity as a matrix at each point."""
    if np.ndim(values) == 4:
        return values
    return np.multiply.outer(np.eye(block.sampler.dimension), np.broadcast_to(values, block.shape))


def _streamline_shift(
    model: Model, diffusion: Field, block: QuadratureBlock, t: float
) -> np.ndarray:
    """The w of the test functions φ + w·∇φ: zero up to a cell Péclet number of 1."""
    velocity = model.velocity(block, t)
    across = block.to_reference(velocity)
    # Twice the speed over the cell's length along the flow.
    if block.sampler.cell_type.name in ("quadrilateral", "hexahedron"):
        frequency = 2 * np.abs(across).max(axis=0)
    else:
        frequency = np.abs(across).sum(axis=0) + np.abs(across.sum(axis=0))
    speed = np.linalg.norm(velocity, axis=0)
    with np.errstate(all="ignore"):
        direction, diffusivity = velocity / speed, as_matrix(diffusion(block, t), block)
        along = np.einsum("icq,ijcq,jcq->cq", direction, diffusivity, direction)
        length = speed / (frequency * model.settings["degree"]) - along / speed
        return np.where(length > 0, length * direction, 0.0)


class Assembler:
    """Each method gives one term for a shape at a time, as a sum of parts. All are collective.

    The test functions are tilted by the `shift`, for a `diffusivity` that does not depend on u.
    """

    def __init__(
        self, model: Model, space: ScalarSpace, blocks: list[QuadratureBlock], diffusivity: Field
    ) -> None:
        self.model, self.blocks, self._diffusivity = model, blocks, diffusivity
        self.shift = partial(_streamline_shift, model, diffusivity)
        self.space, self.matrices = space, space.matrices
        self.stream = self._stream()

    def _stream(self) -> Field | None:
        model, shift = self.model, self.shift
        if not model.settings["stabilise"] or model.velocity.is_zero:
            return None
        if not (model.velocity.is_steady and self._diffusivity.is_steady):
            return Field("stabilisation", nonseparable=(shift,))
        with together(self.space.comm):
            shifts = {block: shift(block, 0.0) for block in self.blocks}
        if largest(self.space.comm, np.array([w.any() for w in shifts.values()], float)) <= 0:
            return None
        return Field("stabilisation", ((ONE, lambda block, t: shifts[block]),))

    def load(self, shape: Shape, t: float) -> Scaled:
        def integrand(block: QuadratureBlock) -> tuple[Any, Any]:
            values = shape(block, t)
            return values, None if self.stream is None else values * self.stream(block, t)

        return [(1.0, self.space.load(self.blocks, integrand))]

    def plain_mass(self, shape: Shape, t: float) -> Scaled:
        if self.model.lumped:
            return self._lumped(self.blocks, shape, t)
        return [self._matrix("mass", shape, t)]

    def mass(self, shape: Shape, t: float) -> Scaled:
        return self.plain_mass(shape, t) + self._upwind("upwind mass", shape, t, lambda w, c: w * c)

    def convection(self, shape: Shape, t: float) -> Scaled:
        upwind = self._upwind("anisotropic", shape, t, lambda w, b: w[:, None] * b)
        return [self._matrix("convection", shape, t), *upwind]

    def diffusion(self, shape: Shape, t: float) -> Scaled:
        parts = [
            self._matrix("anisotropic" if self.model.is_anisotropic else "diffusion", shape, t)
        ]
        if self.space.degree > 1:

            def matrix(block: QuadratureBlock, t: float) -> np.ndarray:
                return as_matrix(shape(block, t), block)

            parts += self._upwind("upwind curvature", matrix, t, lambda w, d: -w[:, None, None] * d)
        return parts

    def facet_load(self, blocks: list[QuadratureBlock], shape: Shape, t: float) -> Scaled:
        return [(1.0, self.space.load(blocks, lambda block: (shape(block, t), None)))]

    def facet_mass(self, blocks: list[QuadratureBlock], shape: Shape, t: float) -> Scaled:
        if self.model.lumped:
            return self._lumped(blocks, shape, t)
        return [(1.0, self.matrices.facet_mass(blocks, lambda block: shape(block, t)))]

    def _lumped(self, blocks: list[QuadratureBlock], shape: Shape, t: float) -> Scaled:
        row_sums = self.space.load(blocks, lambda block: (shape(block, t), None))
        return [(1.0, self.matrices.lumped(row_sums))]

    def _matrix(self, kind: str, shape: Shape, t: float) -> tuple[float, Any]:
        if isinstance(shape, Uniform):
            return shape.value, self.matrices.unit(kind)
        return 1.0, self.matrices.matrix(kind, self.blocks, lambda block: shape(block, t))

    def _upwind(self, kind: str, shape: Shape, t: float, combine: Any) -> Scaled:
        if (stream := self.stream) is None:
            return []
        return [self._matrix(kind, lambda p, t: combine(stream(p, t), shape(p, t)), t)]
