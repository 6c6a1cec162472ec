"""Sparse LU factors with little fill."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from .sparsity import Sparse

# The componentwise backward error that a factorization without pivoting may have.
_BACKWARD_ERROR = 1e-13
# Plates and grids factor faster in small panels than with SuperLU's defaults.
_SUPERNODES = {"relax": 1, "panel_size": 4}


def sparse_lu(matrix: Sparse) -> SuperLU:
    """Factor a square matrix. A singular one raises SuperLU's ``RuntimeError``."""
    matrix = sparse.csc_array(matrix)
    # Pivots on the diagonal give far less fill, and serve if a test solution is accurate.
    options = {"SymmetricMode": True}
    quick = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options, **_SUPERNODES)
    b = np.cos(np.arange(matrix.shape[0])).astype(matrix.dtype)
    x = quick.solve(b)
    accurate = np.abs(matrix @ x - b) <= _BACKWARD_ERROR * (abs(matrix) @ np.abs(x) + np.abs(b))
    return quick if accurate.all() else splu(matrix)
