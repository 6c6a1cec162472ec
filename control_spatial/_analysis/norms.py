"""Norms and stability, without the flat system."""

from typing import cast

import control as ct
import numpy as np
from scipy import sparse

from .._arguments import full_realization
from .._errors import warn
from .._limits import require_dense
from .._numerics import sparsity
from .._numerics.large import DENSE_STATES, sparse_performance
from .._numerics.norms import squared_h2
from .._numerics.peak import peak_gains
from .._numerics.sparsity import Sparse
from .._numerics.stacks import Array, Matrices, transpose
from .._spaces.column import find_column
from .._spaces.fourier import measure_at, site_average
from .._spaces.lattice import Lattice
from .._spaces.operators import Quadruple, is_zero, peak
from .._spaces.search import Search, site_maximum
from .._spaces.stability import is_stable_operator, search_poles
from .._systems.conversion import as_model
from .._systems.model import Model

# The states times the inputs of a large network whose norm is summed exactly.
_SUMMED_ENTRIES = 200_000_000


def h2_per_site(sys: ct.LTI) -> float:
    """Return the H2 norm per site: ``ct.norm(sys, 2) / sqrt(N)``, or its limit.

    The result is exact on a ring, on a network and for a `BandedTF`. Otherwise it is an integral
    over wavenumbers, to a relative error of 1e-10. A mode that is hidden from the input or the
    output does not count. An infinite norm gives ``inf`` and a warning.

    Parameters
    ----------
    sys : SpatiallyInvariantSystem, NetworkSystem or LTI system
        An ordinary system counts as one site.

    Examples
    --------
    >>> averaging = cs.SpatiallyInvariantSystem(-cs.laplacian(), 1, cs.local_error(), 0)
    >>> round(cs.h2_per_site(averaging) ** 2, 9)
    0.5
    """
    system = _read(sys)
    space, operators, discrete = system.space, system.wrapped, system.discrete
    if not discrete and not is_zero(operators.D):
        return _infinite("it has a direct term in continuous time")
    if not isinstance(space, Lattice):
        total = _sparse_squared_h2(operators, discrete) / space.count
    elif not (operators.A.band or operators.B.band) and (column := find_column(operators, space)):
        total = squared_h2(Matrices(*(matrix[None] for matrix in column.system)), discrete)[0]
    elif _shows_unstable_poles(system, _pole_search(system)):
        total = np.inf
    else:
        total = site_average(space, operators, lambda *M: squared_h2(Matrices(*M), discrete))
    if total == np.inf:
        return _infinite("its output shows poles on or beyond the stability boundary")
    return float(np.sqrt(total))


def hinf_norm(sys: ct.LTI) -> float:
    """Return the peak gain over frequency in time and in space.

    On an infinite lattice the wavenumbers are searched on a grid that is refined around its
    peaks. A network is treated as one dense system. An unstable system gives ``inf`` and a
    warning.

    Parameters
    ----------
    sys : SpatiallyInvariantSystem, NetworkSystem or LTI system

    Examples
    --------
    >>> round(cs.hinf_norm(cs.SpatiallyInvariantSystem(-1, 1, cs.local_error(), 0)), 8)
    2.0
    """
    system = _read(sys)

    def peaks(*stacks: Array) -> Array:
        return peak_gains(Matrices(*stacks), system.discrete)[0]

    poles = _pole_search(system)
    unstable, hints = _shows_unstable_poles(system, poles), poles.peaks if poles else None
    gain = np.inf if unstable else site_maximum(system.space, system.wrapped, peaks, hints=hints)
    if gain == np.inf:
        return _infinite("its output shows poles on or beyond the stability boundary")
    return gain


def is_stable(sys: ct.LTI) -> bool:
    """Say whether every pole, hidden or not, lies inside the stability region.

    A pole within round-off of the boundary counts as unstable. On an infinite lattice the
    wavenumbers are searched as in `hinf_norm`.

    Parameters
    ----------
    sys : SpatiallyInvariantSystem, NetworkSystem or LTI system

    Examples
    --------
    >>> heat = cs.models.diffusion()
    >>> cs.is_stable(heat), cs.is_stable(heat.feedback(0.1))
    (False, True)
    """
    system = _read(sys)
    return is_stable_operator(system.wrapped.A, system.space, system.discrete)


def _sparse_squared_h2(operators: Quadruple, discrete: bool) -> float:
    """Sum over the groups of states that no coupling and no input joins."""
    A, B, C, D = map(sparse.csr_array, operators)
    total, outputs, n = float((D.data**2).sum()), sparse.csr_array(C.T), A.shape[0]
    state, source = B.nonzero()
    leaders = np.zeros(B.shape[1], dtype=int)
    leaders[source] = state
    shared = sparse.csr_array((np.ones(len(state)), (state, leaders[source])), shape=(n, n))
    for members in sparsity.components(abs(A) + shared):
        if members.shape[1] > 2 * DENSE_STATES:
            found = [_large_squared_h2(A[at][:, at], B[at], C[:, at], discrete) for at in members]
            if np.isfinite(found).all():
                total += sum(found)
                continue
        remedy = "try a part of the network, or see check_realization for an estimate"
        require_dense(members.shape[1], "the H2 norm", remedy)
        drive, view = (sparsity.cut_with_rest(M, members, members[:, :0])[1] for M in (B, outputs))
        direct = np.zeros((len(members), view.shape[2], drive.shape[2]))
        stack = Matrices(sparsity.cut(A, members, members), drive, transpose(view), direct)
        total += float(squared_h2(stack, discrete).sum())
    return total


def _infinite(cause: str) -> float:
    warn(f"the norm of sys is infinite: {cause}")
    return np.inf


def _read(sys: ct.LTI) -> Model:
    """Read a system. A transfer function keeps all its poles, as its states are not seen here."""
    if isinstance(sys, ct.TransferFunction):
        sys = ct.ss(*full_realization(sys, "sys"), sys.dt, remove_useless_states=False)
    return as_model(sys, "sys")


def _pole_search(system: Model) -> Search | None:
    space, A = system.space, system.wrapped.A
    endless = isinstance(space, Lattice) and not space.finite and A.band
    return search_poles(A, cast(Lattice, space), system.discrete) if endless else None


def _shows_unstable_poles(system: Model, found: Search | None) -> bool:
    """Look on an infinite lattice for unstable wavenumbers, between which a quadrature may step."""
    if found is None:
        return False
    beyond = found.points[found.values > 1e-13 * peak(system.wrapped.A)]
    if len(beyond) == 0:
        return False

    def norms(A: Array, B: Array, C: Array, D: Array) -> Array:
        return squared_h2(Matrices(A, B, C, 0 * D), system.discrete)

    return bool(
        np.isinf(measure_at(system.wrapped, norms, beyond[:: 1 + len(beyond) // 400])).any()
    )


def _large_squared_h2(A: Sparse, B: Sparse, C: Sparse, discrete: bool) -> float:
    """Return the exact value, or ``inf`` if a mode is unstable or the sum is too long."""
    if A.shape[0] * len(np.unique(B.indices)) > _SUMMED_ENTRIES:
        return np.inf
    return sparse_performance(A, B, C, sparse.eye_array(C.shape[0]), discrete, exact=True).cost
