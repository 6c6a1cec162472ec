"""Ready-made kernels."""

from __future__ import annotations

import numpy as np

from ..._arguments import count
from ..._limits import LIST_SIZE, require_listed
from ..._types import SitesLike
from .kernel import Kernel, KernelLike, as_kernel, make_kernel
from .lattice import Lattice


def local_error(C: KernelLike = 1) -> Kernel:
    """Return the kernel of ``C (x[n] - x[n-1])``.

    Parameters
    ----------
    C : array_like, optional
        What to compare between neighbours, with one column for each state of a site.

    Returns
    -------
    Kernel

    See Also
    --------
    laplacian, deviation_from_average

    Examples
    --------
    >>> cs.local_error([1, 0])
    Kernel({0: [[1.0, 0.0]], 1: [[-1.0, 0.0]]})
    """
    return Kernel({0: 1, 1: -1}) * as_kernel(C, "C")


def deviation_from_average(sites: SitesLike, C: KernelLike = 1) -> Kernel:
    """Return the kernel of ``C (x[n] - mean x)``.

    Parameters
    ----------
    sites : int or tuple of int
        The ring or torus over which the mean is taken. The kernel is refused on any other.
    C : array_like, optional
        What to compare with the mean, with one column for each state of a site.

    Returns
    -------
    Kernel

    See Also
    --------
    local_error

    Examples
    --------
    >>> cs.deviation_from_average(2).toarray(2)
    array([[ 0.5, -0.5],
           [-0.5,  0.5]])
    """
    lattice = Lattice.parse(sites)
    if not lattice.finite:
        raise ValueError(
            "sites is infinite, where the mean is zero and the deviation is C x itself; pass a "
            "number of sites, or use C"
        )
    if lattice.count > LIST_SIZE:
        raise ValueError(
            f"sites is {lattice.count:,}, and a kernel holds at most {LIST_SIZE:,} blocks; use C "
            "itself, as the mean of so many sites is nearly zero"
        )
    blocks = np.full((lattice.count, 1, 1), -1 / lattice.count)
    blocks[0] += 1
    return make_kernel(lattice.positions(), blocks, lattice) * as_kernel(C, "C")


def laplacian(ndim: int = 1) -> Kernel:
    """Return the graph Laplacian of a lattice, which is positive semidefinite.

    Parameters
    ----------
    ndim : int, optional
        The lattice's number of axes.

    Returns
    -------
    Kernel

    See Also
    --------
    local_error

    Examples
    --------
    >>> cs.laplacian()
    Kernel({-1: [[-1.0]], 0: [[2.0]], 1: [[-1.0]]})
    """
    axes = count(ndim, "ndim", 1)
    require_listed(4 * axes**2, "ndim", "take fewer axes")
    steps = np.eye(axes, dtype=np.int64)
    offsets = np.concatenate([steps, -steps, 0 * steps, 0 * steps])
    return make_kernel(offsets, np.repeat([-1.0, 1.0], 2 * len(steps))[:, None, None])
