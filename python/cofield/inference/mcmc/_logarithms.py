"""A covariance matrix that the data tell well, moved by the entries of v = log(D⁻¹ Σ D⁻¹).

D has its typical sds. A prior's coordinates build Σ row by row, so that the later ones bend round the
earlier, and more so with each outcome. The logarithm (Leonard and Hsu 1992) treats all rows alike, and its
posterior is much nearer to a Gaussian.
"""

import numpy as np

import cofield._core as _core
from cofield._typing import Array, Mask
from cofield.inference.problem._parameters import ParameterSpace


def logarithm_tables(space: ParameterSpace, middle: Array, free: Mask) -> list[Array]:
    """One for each matrix whose coordinates are all `free`. The vectors cover the continuous coordinates."""
    tables = []
    for block in space.blocks:
        if (layout := block.coordinates.root_layout) is None or len(layout.scales) < 2:
            continue
        start = int(space.continuous_coordinates.searchsorted(block.span.start))
        if free[span := slice(start, start + block.coordinates.size)].all():
            units = np.sqrt(block.coordinates.constrain(middle[span])[0].diagonal())
            tables.append(np.column_stack(np.broadcast_arrays(start, *layout, units)))
    return tables


class Logarithms:
    def __init__(self, table: Array) -> None:
        """A row for each variable: its matrix's first coordinate, the `RootLayout`, and its entry of D."""
        self.table, self._matrices = table, []
        for start in np.unique(table[:, 0]).astype(int).tolist():
            _, regressions, scales, units = table[table[:, 0] == start].T.tolist()
            span = slice(start, start + len(units) * (len(units) + 1) // 2)
            self._matrices.append((span, _core.MatrixLogarithm(bool(regressions[0]), scales, units)))

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return Logarithms, (self.table,)

    def forward(self, u: Array) -> Array:
        if u.ndim > 1:
            return np.array([self.forward(each) for each in u])
        v = u.copy()
        for span, matrix in self._matrices:
            v[span] = matrix.forward(u[span])
        return v

    def backward(self, v: Array) -> Array:
        u = v.copy()
        for span, matrix in self._matrices:
            u[span] = matrix.backward(v[span])
        return u

    def jacobian(self, u: Array) -> Array:
        # What is carried is affine in the gradient, with a row of du / dv for each of its entries.
        carried = np.array([self.carry(u, gradient)[1] for gradient in np.eye(len(u) + 1, len(u))])
        return np.linalg.inv(carried[:-1] - carried[-1])

    def carry(self, u: Array, gradient: Array) -> tuple[float, Array]:
        total, in_v = 0.0, gradient.copy()
        for span, matrix in self._matrices:
            gain, in_v[span] = matrix.carry(u[span], gradient[span])
            total += gain
        return total, in_v
