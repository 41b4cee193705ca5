"""One cycle of GMRES. SciPy's calls a threaded BLAS on every vector, which is many times slower on a busy machine."""

from collections.abc import Callable

import numpy as np
from numba import njit

from mdpcbm.common.arrays import Floats
from mdpcbm.mdp.pairs import largest

_STEPS = 40
_REDUCTION = 1e-9


def gmres(apply: Callable[[Floats], Floats], right: Floats) -> Floats:
    """The vector in the Krylov space of `right` whose image under `apply` is nearest to `right`."""
    size = largest(right)
    if not 0 < size < np.inf:
        return right
    basis, hessenberg = np.empty((_STEPS + 1, right.size)), np.zeros((_STEPS, _STEPS + 1))
    basis[0] = right / size
    _orthonormalise(basis, 0, hessenberg[0])
    target = np.zeros(_STEPS + 1)
    target[0] = hessenberg[0, 0]
    for step in range(1, _STEPS + 1):
        basis[step] = apply(basis[step - 1])
        _orthonormalise(basis, step, hessenberg[step - 1])
        small = hessenberg[:step, : step + 1].T
        if not np.isfinite(small).all():
            return np.zeros(right.size)
        weights = np.linalg.lstsq(small, target[: step + 1], rcond=0)[0]
        if small[-1, -1] == 0 or largest(small @ weights - target[: step + 1]) <= _REDUCTION * target[0]:
            break
    return size * np.einsum("i,ij->j", weights, basis[: weights.size])


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def _orthonormalise(basis: Floats, last: int, overlaps: Floats) -> None:
    """Modified Gram-Schmidt on row `last`; `overlaps` gets its parts along the earlier rows, then what is left."""
    vector = basis[last]
    for row in range(last + 1):
        other, overlap = basis[row], 0.0
        for place in range(vector.size):
            overlap += other[place] * vector[place]
        if row < last:
            for place in range(vector.size):
                vector[place] -= overlap * other[place]
        overlaps[row] = overlap
    overlaps[last] = length = np.sqrt(overlaps[last])
    if length > 0:
        for place in range(vector.size):
            vector[place] /= length
