"""Arithmetic that keeps the spatial structure where it can, and is python-control's elsewhere."""

import operator
from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np
from scipy import sparse

from .._arguments import Timebase, is_table, number, shared_timebase, state_space
from . import algebra
from .graph import Graph
from .kernel import Kernel, as_kernel
from .lattice import Lattice
from .lazy import LazyStateSpace
from .operators import Operators, from_dense, identity, static
from .signals import Signals, SystemSignals


class StructuredSystem(LazyStateSpace):
    """The base of the three public system classes."""

    __array_ufunc__ = None

    def __neg__(self) -> Any:
        A, B, C, D = self._operators
        return self._like(Operators(A, B, -C, -D))

    def __add__(self, other: Any) -> Any:
        if _is_real_number(other) and other == 0:
            return self._like(self._operators)
        peer = self._peer(other)
        if peer is None or not _fit((self._inputs, peer._inputs), (self._outputs, peer._outputs)):
            return self._fall_back(operator.add, self, other, peer)
        operators = algebra.parallel(self._space, self._operators, peer._operators)
        return self._joined(peer, operators, self._inputs, self._outputs)

    def __radd__(self, other: Any) -> Any:
        if isinstance(other, ct.InputOutputSystem) and not isinstance(other, StructuredSystem):
            return other + self._flat()
        return self + other

    def __sub__(self, other: Any) -> Any:
        peer = self._peer(other)
        return self + -(other if peer is None else peer)

    def __rsub__(self, other: Any) -> Any:
        return (-self).__radd__(other)

    def __mul__(self, other: Any) -> Any:
        if _is_real_number(other):
            A, B, C, D = self._operators
            factor = number(other, "the factor")
            return self._like(Operators(A, B * factor, C, D * factor))
        peer = self._peer(other, self._inputs)
        if peer is None or not _fit((self._inputs, peer._outputs)):
            return self._fall_back(operator.mul, self, other, peer)
        operators = algebra.series(self._space, peer._operators, self._operators)
        return peer._joined(self, operators, peer._inputs, self._outputs)

    def __rmul__(self, other: Any) -> Any:
        if _is_real_number(other):
            return self * other
        peer = self._peer(other, self._outputs)
        if peer is None:
            return self._fall_back(operator.mul, other, self, peer)
        return StructuredSystem.__mul__(peer, self)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def feedback(self, other: Any = 1, sign: float = -1) -> Any:
        """Close a feedback loop, as `control.feedback` does.

        The result keeps its structure if `other` is a system on the same sites, a kernel, or
        a number or SISO system, which then acts on each signal.
        """
        if _is_real_number(other):
            other = ct.ss([], [], [], other, dt=None)
        peer = self._peer(other, self._outputs)
        if peer is None or not _fit((self._inputs, peer._outputs), (self._outputs, peer._inputs)):
            return self._fall_back(lambda a, b: a.feedback(b, sign), self, other, peer)
        A, B, C, D = peer._operators
        sign = number(sign, "sign")
        operators = algebra.feedback(
            self._space, self._operators, Operators(A, B, C * sign, D * sign)
        )
        return self._joined(peer, operators, self._inputs, self._outputs, banded=False)

    def _like(self, operators: Operators) -> Any:
        signals = self._states.called("x"), self._inputs.called("u"), self._outputs.called("y")
        return self._build(operators, signals, self.dt)

    def _joined(
        self,
        other: "StructuredSystem",
        operators: Operators,
        inputs: Signals,
        outputs: Signals,
        banded: bool = True,
    ) -> Any:
        """Return the interconnection of two systems; `banded` says if it keeps finite bands."""
        dt = shared_timebase(self.dt, other.dt, "the two systems")
        states = self._states.joined(other._states)
        signals = states.called("x"), inputs.called("u"), outputs.called("y")
        return self._combination(other if banded else None, operators, signals, dt)

    def _combination(
        self, other: Any, operators: Operators, signals: SystemSignals, dt: Timebase
    ) -> Any:
        return self._build(operators, signals, dt)

    def _peer(self, other: Any, channels: Signals | None = None) -> "StructuredSystem | None":
        """Return `other` as a system on the same sites, if it is one.

        A SISO system is repeated for each of `channels`, if these are given.
        """
        space = self._space
        if isinstance(other, StructuredSystem):
            if isinstance(space, Graph):
                return other if space.matches(other._space) else None
            if isinstance(other._space, Lattice) and other._space != space:
                raise ValueError(
                    f"the two systems live on {space} and on {other._space}; put them on the "
                    "same sites with .with_sites(N), or flatten them with ct.ss(sys)"
                )
            return other if other._space == space else None
        if (isinstance(other, Kernel) or is_table(other)) and isinstance(space, Lattice):
            kernel = as_kernel(other, "the kernel")
            kernel._on(space, "the kernel")
            outputs, inputs = (Signals(space, size, "y") for size in kernel.shape)
            signals = Signals(space, 0, "x"), inputs, outputs
            return self._build(static(space, kernel), signals, None)
        if channels and isinstance(other, ct.StateSpace | ct.TransferFunction) and other.issiso():
            return self._repeated(state_space(other, "the other system"), channels)
        return None

    def _repeated(self, siso: ct.StateSpace, channels: Signals) -> "StructuredSystem":
        space, matrices = self._space, (siso.A, siso.B, siso.C, siso.D)
        if isinstance(space, Lattice):
            copies = [from_dense(space, np.kron(np.eye(channels.size), M)) for M in matrices]
            layout = channels.size * siso.nstates
        else:
            copies = [sparse.kron(identity(space, channels.size), M, "csr") for M in matrices]
            layout = np.repeat(channels.layout, siso.nstates)
        signals = Signals(space, layout, "x"), channels, channels
        return self._build(Operators(*copies), signals, siso.dt)

    def _fall_back(
        self, action: Callable[[Any, Any], Any], left: Any, right: Any, peer: Any
    ) -> Any:
        """Do on flat systems what cannot keep the structure."""
        if peer is not None and isinstance(self._space, Lattice) and self._space.count > 1:
            raise ValueError(
                f"the systems do not fit: per site, one has {self._inputs.size} inputs and "
                f"{self._outputs.size} outputs, and the other {peer._inputs.size} and "
                f"{peer._outputs.size}; make the signals that meet equal in number"
            )
        return action(*map(self._flat_operand, (left, right)))

    def _flat_operand(self, value: Any) -> Any:
        if isinstance(value, StructuredSystem):
            return value._flat()
        if isinstance(value, Kernel) and isinstance(self._space, Lattice):
            return value.toarray(self._space.shape)
        return value.toarray() if sparse.issparse(value) else value


def _is_real_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating)


def _fit(*pairs: tuple[Signals, Signals]) -> bool:
    return all(first.matches(second) for first, second in pairs)
