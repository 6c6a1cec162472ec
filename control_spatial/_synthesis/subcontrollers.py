"""One ordinary state-space controller for each site, and all of them assembled.

The controller is ``v = x + (I - (s + p) phi_x) v``, ``u = (s + p) phi_u v``, with z in place of
``s + p`` in discrete time. Each site realizes its own row of both, and v is the only message.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from operator import methodcaller
from typing import Any, NamedTuple

import control as ct
import numpy as np
import scipy.linalg

from .._arguments import Timebase, positive
from .._numerics.reduction import minimal_sum
from .._numerics.stacks import EPS, Array, Matrices, add_diagonal, snap
from .._systems.invariant import SpatiallyInvariantSystem
from .._systems.kernel import make_kernel, pointwise
from .._systems.lattice import Lattice, Site
from .._systems.network import NetworkSystem
from .._systems.operators import Operator, Operators, placed_sum
from .._systems.signals import Signals, site_tag
from .loops import LatticeLoops, Loops
from .problem import Problem

__all__ = ["StructuredRealization"]


class Local(NamedTuple):
    """One site's controller: `system` maps the v of its `sources` to its ``(v - x, u)``."""

    sources: Array
    system: Matrices
    measured: int

    def closed(self) -> Matrices:
        """Return the map from its x and the other sites' v, to its u and its own v."""
        (A, B, C, D), n = self.system, self.measured
        outputs = np.vstack([C[n:] + D[n:, :n] @ C[:n], C[:n]])
        return Matrices(A + B[:, :n] @ C[:n], B, outputs, np.vstack([D[n:], np.eye(n, B.shape[1])]))

    def sampled(self, period: float) -> "Local":
        (A, B, _, _), n, order = self.closed(), self.measured, len(self.system.A)
        if order == 0:
            return self
        flow = scipy.linalg.expm(
            np.block([[A, np.eye(order)], [np.zeros((order, 2 * order))]]) * period
        )
        B = flow[:order, order:] @ B
        A = flow[:order, :order] - B[:, :n] @ self.system.C[:n]
        return self._replace(system=self.system._replace(A=A, B=B))


class StructuredRealization(Sequence[ct.StateSpace]):
    """A lazy sequence of subcontrollers, as `structured_realization` returns it.

    Item n is a `control.StateSpace` that reads the plant's state labels of site n and writes
    its input labels. It sends the message ``msg<n>``, and reads those of the sites that it
    hears. A site is a flat index, a tuple of coordinates or the name of a NetworkX node.

    Examples
    --------
    >>> design = cs.localized_lqr(cs.models.consensus(9), cs.laplacian(), 1, band=1)
    >>> agents = cs.structured_realization(design)
    >>> len(agents), agents[4].nstates
    (9, 2)
    >>> agents[4].input_labels, agents[4].output_labels
    (['x4[0]', 'msg5[0]', 'msg3[0]'], ['u4[0]', 'msg4[0]'])
    """

    # The public call that gives these subcontrollers again. A pickle stores it.
    _recipe: Callable[[], "StructuredRealization"]

    def __init__(self) -> None:
        raise TypeError("a StructuredRealization comes from structured_realization(design)")

    @classmethod
    def _build(cls, loops: Loops, p: float, problem: Problem | None) -> "StructuredRealization":
        return cls.__new__(cls)._setup(loops, problem, loops.dt, partial(_realize, loops, p))

    def _setup(
        self, loops: Loops, problem: Problem | None, dt: Timebase, realize: Callable[[Site], Local]
    ) -> "StructuredRealization":
        self._loops, self._space, self._problem, self._dt = loops, loops.states.space, problem, dt
        self._realize = cache(realize)
        return self

    @property
    def controller(self) -> Any:
        """All subcontrollers as one system from x to u, whose matrices keep the band."""
        operators, states = self._assembled
        kind = SpatiallyInvariantSystem if isinstance(self._space, Lattice) else NetworkSystem
        return kind._build(operators, (states, self._loops.states, self._loops.inputs), self._dt)

    def sample(self, Ts: float) -> "StructuredRealization":
        """Return discrete-time subcontrollers that keep the band.

        Each is sampled on its own, holding its measurement and its messages over a period.
        Sampling the assembled controller would couple every pair of sites.

        Parameters
        ----------
        Ts : float
            The sampling period. `check_realization` tells whether it is short enough.
        """
        if self._dt:
            raise ValueError(
                "the subcontrollers are already in discrete time; use them as they are"
            )
        period = positive(Ts, "Ts")
        sampled = self.__new__(type(self))._setup(
            self._loops, self._problem, period, lambda site: self._local(site).sampled(period)
        )
        sampled._recipe = partial(methodcaller("sample", period), self)
        return sampled

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe, ()

    def __len__(self) -> int:
        self._space.require_finite("a list of all subcontrollers")
        return self._space.count

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[ct.StateSpace]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, site: Any) -> Any:
        if isinstance(site, slice):
            bounded = site.start is not None and site.stop is not None
            endless = not self._space.finite and bounded
            sites = (
                range(site.start, site.stop, site.step or 1) if endless else range(len(self))[site]
            )
            return [self[each] for each in sites]
        site = self._space.locate(site)
        local, states, tag = self._local(site), self._loops.states, site_tag(site)
        others = local.sources[1:]
        heard = self._space.shift(site, -others) if isinstance(self._space, Lattice) else others
        messages = states.called("msg")
        inputs = states.labels_at(site) + [label for n in heard for label in messages.labels_at(n)]
        outputs = self._loops.inputs.labels_at(site)
        if self._loops.is_heard(site):
            outputs += messages.labels_at(site)
        A, B, C, D = local.closed()
        matrices = Matrices(A, B, C[: len(outputs)], D[: len(outputs)])
        memory = [f"xi{tag}[{k}]" for k in range(len(A))]
        return _state_space(matrices, self._dt, inputs, outputs, states=memory, name=f"K{tag}")

    def __repr__(self) -> str:
        timing = f", dt={self._dt}" if self._dt else ""
        return f"<StructuredRealization: a subcontroller for each site of {self._space}{timing}>"

    def _local(self, site: Site) -> Local:
        return self._realize(0 if isinstance(self._space, Lattice) else site)

    @cached_property
    def _assembled(self) -> tuple[Operators, Signals]:
        on_lattice = isinstance(self._space, Lattice)
        (A, B, Cv, Cu, D), layout = self._kernels() if on_lattice else self._matrices()
        return Operators(A + B @ Cv, B, Cu + D @ Cv, D), Signals(self._space, layout, "xi")

    def _kernels(self) -> tuple[list[Operator], Any]:
        assert isinstance(self._loops, LatticeLoops)
        offsets, (A, B, C, D), n = self._local(0)
        heard, direct = (
            make_kernel(offsets, np.array(np.hsplit(matrix, len(offsets))), self._loops.column.ring)
            for matrix in (B, D[n:])
        )
        return [pointwise(A), heard, pointwise(C[:n]), pointwise(C[n:]), direct], len(A)

    def _matrices(self) -> tuple[list[Operator], Any]:
        loops, sites = self._loops, np.arange(self._space.count)
        terms = (
            (local.system, loops.both.at(site), loops.columns(local.sources))
            for site, local in enumerate(map(self._local, sites.tolist()))
        )
        n = loops.states.size
        (A, B, C, D), orders = placed_sum(terms, (loops.both.size, n))
        return [A, B, C[:n], C[n:], D[n:]], np.repeat(sites, orders)


def _realize(loops: Loops, p: float, site: Site) -> Local:
    on_lattice, discrete = isinstance(loops.states.space, Lattice), bool(loops.dt)
    sources, terms = loops.row(site)
    n = loops.states.size if on_lattice else len(loops.states.at(site))
    terms = [_filtered(term, n, 0.0 if discrete else p) for term in terms]
    units = np.tile(np.arange(n), len(sources)) if on_lattice else None
    return Local(sources, minimal_sum(terms, discrete, units), n)


def _filtered(term: Matrices, n: int, p: float) -> Matrices:
    """Turn a term of ``(phi_x, phi_u)`` into one of ``(I - (s + p) phi_x, (s + p) phi_u)``."""
    A, B, C, _ = term
    outputs = snap(C @ add_diagonal(A, p), 8 * EPS * np.abs(C) @ add_diagonal(np.abs(A), p))
    direct = C @ B
    outputs[:n] *= -1
    # The direct terms of (s + p) phi_x add up to the identity.
    direct[:n] = 0
    return Matrices(A, B, outputs, direct)


def _state_space(
    matrices: Matrices, dt: Any, inputs: list[str], outputs: list[str], **names: Any
) -> ct.StateSpace:
    if inputs:
        return ct.StateSpace(
            *matrices, dt, inputs=inputs, outputs=outputs, remove_useless_states=False, **names
        )
    # The constructor refuses one output with no input, as at a site that nothing disturbs.
    idle = ct.StateSpace([], [], [], [], dt, name=names["name"])
    idle.set_outputs(outputs)
    idle.C, idle.D = np.zeros((2, len(outputs), 0))
    return idle
