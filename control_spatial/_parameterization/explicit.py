"""Every stabilized closed loop, as an affine function of one free stable system."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import control as ct
import numpy as np

from .._numerics.arrays.stacks import Array, Matrices
from .._numerics.transfer.reduction import minimal
from .._problem.problem import read_disturbance, read_output
from .._spaces import algebra
from .._spaces.lattices.column import find_column
from .._spaces.lattices.lattice import Lattice
from .._spaces.operators import Quadruple, block, close_with_gain, row_sites
from .._spaces.signals import Signals
from .._spaces.space import Operator, OperatorLike
from .._spaces.spectral.probe import Probe
from .._storage import Result, State, stored
from .._systems.conversion import as_network, as_system
from .._systems.given import Shape, read_stable
from .._systems.invariant import SpatiallyInvariantSystem
from .._systems.lazy import model_of
from .._systems.model import Model
from .._types import SiteLike
from . import site_matching
from .gains import is_coupled

# A system, a dict of systems by offset or by pair of sites, or zero.
ThetaLike: TypeAlias = ct.LTI | Mapping[Hashable, ct.LTI] | float

# The share of its terms by which a user's closed loops may miss the plant's equation.
_CONSTRAINT_TOLERANCE = 1e-6


class CoprimeFactors(NamedTuple):
    """Doubly coprime factors: the plant is ``Nr Mr^-1 = Ml^-1 Nl``.

    They satisfy ``[[Ul, -Vl], [-Nl, Ml]] [[Mr, Vr], [Nr, Ur]] = I``, and the stabilizing
    controllers are ``K = (Vr - Mr Q) (Ur - Nr Q)^-1`` for stable proper Q.

    See Also
    --------
    Parameterization.to_youla, Parameterization.from_youla

    Examples
    --------
    >>> f = cs.explicit_parameterization(ct.ss(1, 1, 1, 0)).coprime_factors
    >>> round(float(abs((f.Ul * f.Mr - f.Vl * f.Nr)(2j))), 9)
    1.0
    """

    Mr: ct.StateSpace
    Nr: ct.StateSpace
    Ur: ct.StateSpace
    Vr: ct.StateSpace
    Ml: ct.StateSpace
    Nl: ct.StateSpace
    Ul: ct.StateSpace
    Vl: ct.StateSpace


@stored("parameterization")
class Stabilized(NamedTuple):
    """A plant with a stabilizing gain. A `plain` one came as an ordinary system."""

    plant: Model
    gain: Operator
    shift: float
    plain: bool
    name: str


class Parameterization(Result[Stabilized]):
    """All stabilized closed loops of a plant, as `explicit_parameterization` returns them.

    They are ``phi_x = F theta + L`` and ``phi_u = chi theta + eta``, for any stable, strictly
    proper theta from the states to the inputs. Results are `BandedTF` on a lattice wherever
    their band is finite, `NetworkSystem` on a network, and `control.StateSpace` for an ordinary
    plant.

    On a lattice theta is a system on the same sites, or a dict by offset. On a network it is a
    system, or a dict whose key ``(i, j)`` holds the part from site j to site i. A flat
    python-control system serves on any finite plant.

    See Also
    --------
    LocalizedParameterization, structured_realization

    Examples
    --------
    >>> family = cs.explicit_parameterization(cs.models.consensus())
    >>> phi_x, phi_u = family.closed_loops({1: ct.tf(1, [1, 2])})
    >>> phi_x.band, round(float(phi_x.kernel[1].dcgain()), 6)
    (1, 0.5)
    """

    def __init__(self, record: Stabilized) -> None:
        super().__init__(record)
        self._plant, self._G, self._shift, self._plain, _ = record
        self._space = self._plant.space
        A, self._B, _, _ = self._plant.operators
        self._x = self._plant.states
        self._u = self._plant.inputs
        self._I = self._space.identity(self._x.size)
        self._closed = close_with_gain(A, self._B, self._G)
        self._shifted = A + self._I * self._shift

    def __repr__(self) -> str:
        return f"<Parameterization of the closed loops of {self._record.name}>"

    @property
    def gain(self) -> Operator | Array:
        """The stabilizing gain G, which is the controller for ``theta = 0``."""
        if self._space.invariant:
            return self._G
        matrix = self._space.flatten(self._G)
        return matrix.toarray() if self._plain else matrix.copy()

    @cached_property
    def has_finite_band(self) -> bool:
        """Whether a theta with a finite band always gives closed loops with one.

        It is false where ``A + B G`` passes a disturbance on from site to site, as for a stable
        coupled plant with ``G = 0``. Then only `phi_u` inherits the band of theta.
        """
        if not isinstance(self._space, Lattice):
            return not is_coupled(self._plant, self._closed)
        loop = self._through(self._I, self._I)
        return find_column(loop.wrapped(self._space), self._space) is not None

    @cached_property
    def L(self) -> ct.StateSpace:
        """``(sI - A - B G)^-1``."""
        return self._system(self._through(self._I, self._I), self._x.called("w"), self._x)

    @cached_property
    def F(self) -> ct.StateSpace:
        """``L B``."""
        return self._system(self._through(self._B, self._I), self._u, self._x)

    @cached_property
    def chi(self) -> ct.StateSpace:
        """``I + G F``."""
        direct = self._space.identity(self._u.size)
        return self._system(self._through(self._B, self._G, direct), self._u.called("v"), self._u)

    @cached_property
    def eta(self) -> ct.StateSpace:
        """``G L``."""
        return self._system(self._through(self._I, self._G), self._x.called("w"), self._u)

    @cached_property
    def coprime_factors(self) -> CoprimeFactors:
        """The `CoprimeFactors` that `to_youla` and `from_youla` refer to."""
        x = self._x
        u = self._u
        B = self._B
        G = self._G
        shifted = self._shifted
        lag = self._I * -self._shift
        one = self._space.identity(u.size)
        return CoprimeFactors(
            Mr=self.chi,
            Nr=self.F,
            Ur=self._system(self._through(shifted, self._I, self._I), x, x),
            Vr=self._system(self._through(shifted, G), x, u),
            Ml=self._system(Quadruple(lag, -shifted, self._I, self._I), x, x),
            Nl=self._system(self._through(B, self._I)._replace(A=lag), u, x),
            Ul=self._system(Quadruple(lag, B, -G, one), u, u),
            Vl=self._system(self._through(shifted, G)._replace(A=lag), x, u),
        )

    def theta_shape(self, site: SiteLike = 0) -> tuple[int, int]:
        """Return the outputs and the inputs of the part of theta at one site."""
        cell = self._space.cell(self._space.locate(site)) if not self._space.invariant else 0
        return len(self._u.in_cell(cell)), len(self._x.in_cell(cell))

    def closed_loops(self, theta: ThetaLike) -> tuple[ct.StateSpace, ct.StateSpace]:
        """Return ``(phi_x, phi_u)`` for a stable, strictly proper theta."""
        if self._is_flat(theta):
            return self._flat.closed_loops(theta)
        At, Bt, Ct, _ = self._read(theta, "theta")
        drive = Quadruple(At, Bt, self._B @ Ct, self._I)
        phi_x = algebra.series(self._space, drive, self._through(self._I, self._I))
        phi_u = phi_x._replace(C=block([[Ct, self._G]]), D=self._space.zeros(*self._G.shape))
        w = self._x.called("w")
        return self._system(phi_x, w, self._x), self._system(phi_u, w, self._u)

    def theta(self, phi_x: ThetaLike, phi_u: ThetaLike) -> ct.StateSpace:
        """Return ``phi_u - G phi_x``, the theta of a pair of stable closed loops."""
        if self._is_flat(phi_x) or self._is_flat(phi_u):
            return self._flat.theta(phi_x, phi_u)
        first = self._read(phi_x, "phi_x", self._x)
        second = self._read(phi_u, "phi_u")
        self._require_achievable(first, second)
        both = algebra.stacked(self._space, first, second)
        mix = block([[-self._G, self._space.identity(self._u.size)]])
        theta = both._replace(C=mix @ both.C, D=second.D)
        return self._system(theta, self._x.called("w"), self._u.called("v"), reduce=True)

    def controller(self, theta: ThetaLike) -> ct.StateSpace:
        """Return ``K = phi_u phi_x^-1``, which acts as ``u = K x`` and has theta's order."""
        if self._is_flat(theta):
            return self._flat.controller(theta)
        At, Bt, Ct, _ = self._read(theta, "theta")
        A = At - Bt @ self._B @ Ct
        operators = Quadruple(A, A @ Bt - Bt @ self._closed, Ct, self._G + Ct @ Bt)
        return self._system(operators, self._x, self._u, banded=False)

    def to_youla(self, theta: ThetaLike) -> ct.StateSpace:
        """Return the Youla parameter ``Q = -G - (s + p) theta``, with z in discrete time."""
        if self._is_flat(theta):
            return self._flat.to_youla(theta)
        At, Bt, Ct, _ = self._read(theta, "theta")
        operators = Quadruple(At, Bt, -(Ct @ At + Ct * self._shift), -(self._G + Ct @ Bt))
        return self._system(operators, self._x.called("w"), self._u.called("v"), reduce=True)

    def from_youla(self, Q: ThetaLike) -> ct.StateSpace:
        """Return ``theta = -(G + Q) / (s + p)`` for a stable, proper Q."""
        if self._is_flat(Q):
            return self._flat.from_youla(Q)
        Aq, Bq, Cq, Dq = self._read(Q, "Q", strictly_proper=False)
        lag = self._through(self._I, self._I)._replace(A=self._I * -self._shift)
        theta = algebra.series(self._space, lag, Quadruple(Aq, Bq, -Cq, -(self._G + Dq)))
        return self._system(theta, self._x.called("w"), self._u.called("v"), reduce=True)

    def model_matching(
        self,
        C1: OperatorLike,
        D12: OperatorLike,
        *,
        band: int | None = None,
        B1: OperatorLike | None = None,
        site: SiteLike = None,
    ) -> tuple[ct.StateSpace, ct.StateSpace, ct.StateSpace]:
        """Return ordinary systems ``(H, U, V)`` whose ``H + U theta V`` has the cost's H2 norm.

        The unknown stacks the blocks of theta that one site's disturbance drives: by offset from
        ``-band`` to ``band`` on a lattice (see `unstack`), and in the order of the inputs on a
        network.

        Parameters
        ----------
        C1, D12, B1
            As for `localized_h2syn`. B1 must not tie sites together.
        band : int
            The band of theta. An ordinary plant needs none.
        site : int, optional
            On a network, the site whose share of the cost is posed.
        """
        C1, D12 = read_output(C1, D12, self._plant)
        direct = block([[self._space.zeros(*C1.shape), D12]])
        loop = self._through(block([[self._I, self._B]]), C1 + D12 @ self._G, direct)
        hops = 0 if band is None and self._plain else band
        matrices = site_matching.pose(
            self._plant, loop, read_disturbance(B1, self._plant), hops, site
        )
        H, U, V = (ct.ss(*system, self._plant.dt) for system in matrices)
        return H, U, V

    def unstack(self, theta: ThetaLike) -> ct.StateSpace:
        """Return as a `BandedTF` the stacked theta that solves a lattice's `model_matching`."""
        return site_matching.unstack(self._plant, theta)

    def _through(self, B: Operator, C: Operator, D: Operator | None = None) -> Quadruple:
        """Return ``C L B + D``."""
        direct = self._space.zeros(C.shape[0], B.shape[1]) if D is None else D
        return Quadruple(self._closed, B, C, direct)

    def _read(
        self, value: object, name: str, outputs: Signals | None = None, strictly_proper: bool = True
    ) -> Quadruple:
        shape = Shape(outputs or self._u, self._x, self._plant.dt)
        return read_stable(value, name, shape, strictly_proper)

    def _system(
        self,
        operators: Quadruple,
        inputs: Signals,
        outputs: Signals,
        *,
        reduce: bool = False,
        banded: bool = True,
    ) -> ct.StateSpace:
        space = self._space
        dt = self._plant.dt
        if not self._plain:
            states = Signals(space, row_sites(operators.B, inputs), "xi")
            return as_system(Model(operators, states, inputs, outputs, dt), banded=banded)
        dense = Matrices(*(space.flatten(matrix).toarray() for matrix in operators))
        given = {"inputs": inputs.names, "outputs": outputs.names}
        labels = {kind: list(names) for kind, names in given.items() if names}
        return ct.ss(*(minimal(dense, bool(dt)) if reduce else dense), dt, **labels)

    def _is_flat(self, value: Any) -> bool:
        """Say whether this system spans a finite lattice without being spatially invariant."""
        if not self._space.invariant or not 1 < self._space.count < np.inf:
            return False
        foreign = isinstance(value, ct.LTI) and not isinstance(value, SpatiallyInvariantSystem)
        return foreign and value.ninputs == self._x.count

    @cached_property
    def _flat(self) -> Parameterization:
        gain = self._space.flatten(self._G)
        return Parameterization(self._record._replace(plant=as_network(self._plant), gain=gain))

    def _require_achievable(self, phi_x: Quadruple, phi_u: Quadruple) -> None:
        probe = Probe(self._space, self._x.size)
        A = probe.matrix(self._plant.operators.A)
        B = probe.matrix(self._B)
        point = 1.1 * np.exp(0.7j) * (self._shift or 1.0)
        x = probe.response(phi_x, point)
        u = probe.response(phi_u, point)
        sizes = (abs(point * x) + abs(A) @ abs(x) + abs(B) @ abs(u)).max(axis=-1, keepdims=True)
        if (abs(point * x - A @ x - B @ u - probe.signal) > _CONSTRAINT_TOLERANCE * sizes).any():
            raise ValueError(
                "phi_x and phi_u are not closed loops of sys, as (sI - A) phi_x - B phi_u is not "
                "the identity; take both from one controller u = K x, and leave B1 out"
            )

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        type(self).__init__(self, self._record)

    def _from_format_1(self, state: State) -> Stabilized:
        plant = state["plant"]
        return Stabilized(
            model_of(plant), state["gain"], state["shift"], state["plain"], plant.name
        )
