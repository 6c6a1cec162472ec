"""Units in which a sparse matrix is balanced. SciPy's ``matrix_balance`` takes only dense ones."""

import numpy as np
from scipy import sparse

from .sparsity import Sparse
from .stacks import TINY, Array, rest_point

# The sweeps, and the largest ratio of a row to a column that one sweep heeds.
_SWEEPS, _LARGEST_RATIO = 30, 1e8


def balanced(F: Sparse, discrete: bool) -> tuple[Sparse, Array]:
    """Return F in units in which each state's row and column are about equal, and those units."""
    diagonal = F.diagonal()
    sizes = sparse.csr_array(abs(F - sparse.diags_array(diagonal)))
    unit = np.ones(F.shape[0])
    own = np.abs(diagonal - rest_point(discrete)) + TINY
    for _ in range(_SWEEPS):
        rows = sizes @ unit / unit + own
        columns = unit * (sizes.T @ (1 / unit)) + own
        # All states move at once, so each goes half of the way.
        unit *= np.clip(rows / columns, 1 / _LARGEST_RATIO, _LARGEST_RATIO) ** 0.25
    # Powers of two add no round-off.
    unit = np.exp2(np.round(np.log2(unit)))
    return sparse.csr_array(sparse.diags_array(1 / unit) @ F @ sparse.diags_array(unit)), unit
