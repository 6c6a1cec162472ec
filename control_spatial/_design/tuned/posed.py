"""The cost and the constraints of all scenarios together, on some grid of wavenumbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple, cast

import numpy as np

from ..._limits import require_small_loop
from ..._loop.instants import Instants
from ..._loop.requirements.fitting import gain_output, string_rows
from ..._loop.requirements.kinds import Damping, Decay, DiskMargin, Gain, Spec, StringStable
from ..._loop.requirements.measures import sensitivity_grids
from ..._numerics.arrays.stacks import Array
from ..._numerics.descent.case import Case
from ..._numerics.descent.constrained import Violations
from ..._numerics.descent.gain_cost import GainProblem
from ..._numerics.descent.sensitivities import LoopAt
from ..._problem.workers import Runner
from ..._spaces.lattices.lattice import Lattice
from ..._spaces.spectral.modes import Modes, covers, first_side, mode_grid
from .stacked import Stacked
from .structure import Structure
from .task import Task

# A ring of up to this many sites is worth its own wavenumbers where drift sets them apart.
_EXACT_RING = 1024
# The share of the cost that a ring's infinite line gets, as a barrier for string stability.
_GUARD = 1e-4


class _Bound(NamedTuple):
    """One requirement in one scenario, as a method of `LoopAt` with its arguments."""

    case: Case
    step: float
    measure: Callable[..., Violations]
    arguments: tuple[object, ...]


@dataclass(frozen=True, eq=False)
class Posed:
    task: Task
    structure: Structure
    runner: Runner
    # How often the first grid of a lattice has been doubled.
    doublings: int = 0
    # Further wavenumbers for each scenario, where the check found a requirement at its worst.
    watched: tuple[tuple[int, Array], ...] = ()
    # Whether a ring must also be stable as an infinite line, which makes it string stable.
    guarded: bool = False
    # Below this frequency a string ratio is weighted up.
    corner: float = 1.0

    @cached_property
    def scenarios(self) -> list[Stacked]:
        stacks = [Stacked(self.task, self.structure, each) for each in self.task.scenarios]
        for each in stacks:
            require_small_loop(
                each.size, "tune", "lower order or delay, or tune a lattice of such sites"
            )
        return stacks

    @cached_property
    def problem(self) -> GainProblem:
        share = 1 / len(self.scenarios)
        cases = [each.case(self._modes(each), share)[0] for each in self.scenarios]
        for each in self.scenarios if self.guarded else ():
            if each.loop.space.invariant:
                cases.append(each.case(self._modes(each, unrolled=True), _GUARD * share)[0])
        return GainProblem(tuple(cases), self.structure.fixed.values, self.runner.map)

    @property
    def exact(self) -> bool:
        """Whether the grids hold every wavenumber."""
        lattices = [each for each in self.scenarios if each.loop.space.invariant]
        sides = ((cast(Lattice, each.loop.space), self._side(each)) for each in lattices)
        return all(side == 0 or covers(lattice, side) for lattice, side in sides)

    def finer(self) -> "Posed":
        return replace(self, doublings=self.doublings + 1)

    @property
    def nearly_exact(self) -> bool:
        """Whether a few more doublings would give a drifting ring its own wavenumbers."""
        rings = [each for each in self.scenarios if each.drift and each.loop.space.invariant]
        small = (each.loop.space.count <= _EXACT_RING for each in rings)
        return not self.exact and any(small)

    def _side(self, each: Stacked) -> float:
        kernels = Instants(each.loop, each.drift).kernels
        weight = each.loop.weight(each.loop.weights)
        if not any(kernel.band for kernel in (*kernels, weight, *each.loop.sensor_noise)):
            return 0.0
        return first_side(each.loop.space, [*kernels, weight]) * 2**self.doublings

    def _modes(self, each: Stacked, unrolled: bool = False) -> Modes:
        space = each.loop.space
        if not space.invariant or (side := self._side(each)) == 0:
            return Modes.single(space)
        lattice = cast(Lattice, space)
        drifting = bool(each.drift and each.drift.has_slow_neighbours)
        return mode_grid(lattice.unrolled if unrolled else lattice, side, drifting)

    def violations(self, among: Sequence[int], entries: Array) -> Violations:
        values, gradients = zip(*self.each_violation(among, entries), strict=True)
        return Violations(np.concatenate(values), np.vstack(gradients)[:, : len(entries)])

    def each_violation(self, among: Sequence[int], entries: Array) -> list[Violations]:
        measure = partial(_violations, self.problem.whole(entries))
        return list(self.runner.map(measure, [self._bounds[number] for number in among]))

    @property
    def constraints(self) -> range:
        """A number for each requirement in each scenario."""
        return range(len(self._bounds))

    @cached_property
    def _bounds(self) -> list[_Bound]:
        bounds: list[_Bound] = []
        for number, each in enumerate(self.scenarios):
            modes = self._modes(each)
            watched = [waves for at, waves in self.watched if at == number and waves.size]
            wider = Modes.at(np.vstack([modes.waves, *watched]))
            own = self.problem.cases[number] if not watched else each.case(wider, 1.0)[0]
            found = (self._bound(spec, each, wider, own) for spec in self.task.specs if spec.limit)
            bounds += filter(None, found)
        return bounds

    def _bound(self, spec: Spec, each: Stacked, modes: Modes, case: Case) -> _Bound | None:
        loop = each.loop
        if isinstance(spec, Decay):
            return _Bound(case, loop.step, LoopAt.decay, (spec.rate,))
        if isinstance(spec, Damping):
            return _Bound(case, loop.step, LoopAt.damping, (spec.ratio,))
        if isinstance(spec, Gain):
            C1, D12 = gain_output(spec, loop)
            Dz = np.pad(modes.symbols(D12), ((0, 0), (0, 0), (0, case.filter_rows)))
            matrices = each.case(modes, 1.0)[1], each.on_states(C1, modes), Dz
            return _Bound(case, loop.step, LoopAt.gain, (*matrices, spec.limit))
        if isinstance(spec, DiskMargin):
            if loop.space.invariant:
                grids = list(
                    islice(sensitivity_grids(Instants(loop, each.drift)), self.doublings + 1)
                )
                modes = grids[-1]
                case = each.case(modes, 1.0)[0]
            return _Bound(
                case, loop.step, LoopAt.disk_margin, (each.inputs, modes.shares, spec.size)
            )
        if loop.space.invariant:
            # On the infinite line, stable means string stable.
            return None
        case, Bw = each.case(modes, 1.0, keep_drift=True)
        B0 = Bw[0][:, loop.signals.disturbances.sites == 0]
        C = each.on_states(string_rows(cast(StringStable, spec), loop), modes)[0]
        return _Bound(case, loop.step, LoopAt.string_ratio, (B0, C, each.state_sites, self.corner))


def _violations(entries: Array, bound: _Bound) -> Violations:
    with np.errstate(all="ignore"):
        return bound.measure(LoopAt(bound.case, entries, bound.step), *bound.arguments)
