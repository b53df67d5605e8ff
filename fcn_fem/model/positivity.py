"""Keeping watch that a coefficient is positive, without a look at every point at every step."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from fcn_fem.errors import InputError
from fcn_fem.mesh.quadrature import QuadratureBlock
from fcn_fem.model.fields import Field, Uniform
from fcn_fem.parallel import largest, together


class Positivity:
    """Checks that `field` is above zero on `blocks`, or symmetric and positive definite.

    After a full check, the factors of time can move by a known amount before another is due.
    """

    def __init__(
        self, comm: MPI.Comm, field: Field, blocks: Iterable[QuadratureBlock], or_zero: bool = False
    ) -> None:
        self.comm, self.field, self.or_zero = comm, field, or_zero
        self.blocks = list(blocks)
        self._checked: np.ndarray | None = None
        self._sensitivity = np.zeros(len(field.terms))

    def check(self, t: float) -> None:
        """Collective."""
        field = self.field
        factors = np.array([factor(t=t) for factor, _ in field.terms], dtype=float)
        if self._checked is not None and not field.nonseparable:
            change = np.abs(factors - self._checked)
            if change[change > 0] @ self._sensitivity[change > 0] < 1:
                return
        is_uniform = not field.nonseparable and all(isinstance(s, Uniform) for _, s in field.terms)
        ratios = [np.zeros(len(field.terms))]
        with together(self.comm), np.errstate(all="ignore"):
            for block in self.blocks[:1] if is_uniform else self.blocks:
                least = self._least(block, t)
                sizes = [_size(shape(block, t)) for _, shape in field.terms]
                ratios.append(np.array([np.max(np.where(s > 0, s / least, 0)) for s in sizes]))
        self._sensitivity = np.array([largest(self.comm, row) for row in np.transpose(ratios)])
        self._checked = factors

    def _least(self, block: QuadratureBlock, t: float) -> np.ndarray:
        values, name = np.asarray(self.field(block, t), dtype=float), self.field.name
        when = "" if self.field.is_steady else f" and t = {t:g}"
        got, wanted = "got", "0 or more" if self.or_zero else "a positive value"
        if values.ndim == 4:
            skew = _size(values - values.swapaxes(0, 1)) > 1e-12 * _size(values)
            if skew.any():
                raise InputError(
                    f"{name}: the matrix is not symmetric at {block.place(skew)}{when}"
                )
            values = np.linalg.eigvalsh(np.moveaxis(values, (0, 1), (2, 3)))[..., 0]
            got, wanted = "got the eigenvalue", "a positive definite matrix"
        if (wrong := values < 0 if self.or_zero else values <= 0).any():
            raise InputError(
                f"{name}: {got} {values[wrong].flat[0]:g} at {block.place(wrong)}{when}, "
                f"expected {wanted}"
            )
        return values


def _size(values: np.ndarray | float) -> np.ndarray:
    return np.abs(values).sum(axis=(0, 1)) if np.ndim(values) == 4 else np.abs(values)
