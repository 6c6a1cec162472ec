"""Measure a closed loop against each kind of requirement."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from scipy import sparse

from ..._errors import warn
from ..._limits import require_small_loop
from ..._numerics.arrays.sparsity import components
from ..._numerics.arrays.stacks import EPS, Array, Matrices, diagonal, realify, snap
from ..._numerics.equations.schur import block_poles
from ..._numerics.sparse_loops.chain import Amplification, Chain, chain_frequencies, wave_ratios
from ..._numerics.transfer.curves import (
    Peaks,
    damping_ratios,
    laplace_poles,
    refined_peaks,
    resolving_frequencies,
)
from ..._numerics.transfer.peak import peak_gains
from ..._numerics.transfer.responses import Responses, Sensitivity
from ..._spaces.lattices.convolution import from_spectrum
from ..._spaces.lattices.lattice import Lattice
from ..._spaces.spectral.fourier import wavenumbers
from ..._spaces.spectral.modes import Modes, covers, first_side, is_one_way, mode_grid
from ..._storage import Lazy
from ..instants import Instants
from .fitting import gain_output, string_rows
from .kinds import Damping, Decay, DiskMargin, Gain, Spec, StringStable
from .result import Finding

# A lattice's sensitivity is a mean over wavenumbers. It serves once a finer grid changes the margin
# by less than this share, and no grid has more points than these.
_SETTLED, _MOST_POINTS = 1e-6, 2**12
_PEAKS = 24
# The points of a plotted gain.
_PLOTTED = 300
# The wavenumbers from which the taps of a sampled lattice are recovered.
_TAP_GRID = 64


def judge(spec: Spec, loop: Instants, stable: bool) -> Finding:
    if isinstance(spec, Decay | Damping):
        value, pole, mode = (
            slowest_pole(loop) if isinstance(spec, Decay) else _worst_pole(loop, damping_ratios)
        )
        return Finding(spec, value, stable, pole, waves=mode.waves)
    if not stable:
        return Finding(spec, 0.0 if isinstance(spec, DiskMargin) else np.inf, False)
    if isinstance(spec, Gain):
        return _gain(spec, loop)
    if isinstance(spec, DiskMargin):
        return _disk_margin(spec, loop)
    return _string_ratio(cast(StringStable, spec), loop)


def slowest_pole(loop: Instants) -> tuple[float, complex, Modes]:
    """Return the decay rate, and the pole s and the mode that have it."""
    rate, pole, mode = _worst_pole(loop, lambda poles: -poles.real)
    if loop.drift and loop.drift.has_slow_neighbours and not loop.space.finite and rate > 0:
        # Ever longer waves decay ever more slowly.
        return 0.0, 0j, mode
    return rate, pole, mode


def _worst_pole(loop: Instants, merit: Callable[[Array], Array]) -> tuple[float, complex, Modes]:
    step = loop.loop.step
    mode = Modes.single(loop.space)
    if loop.space.invariant:

        def demerits(modes: Modes) -> Array:
            return -np.sort(merit(laplace_poles(np.linalg.eigvals(loop.dynamics(modes)), step)))

        mode = loop.search(demerits)[1]
        poles = np.linalg.eigvals(loop.dynamics(mode)[0])
    else:
        A = loop.sparse_dynamics
        coupled = max(group.shape[1] for group in components(A, "strong"))
        require_small_loop(coupled, "the slowest pole", "check a part of the network")
        poles = block_poles(A)
    poles = laplace_poles(poles, step)
    worst = poles[merit(poles).argmin()]
    return float(merit(worst)), complex(worst.real, abs(worst.imag)), mode


def _gain(spec: Gain, loop: Instants) -> Finding:
    C1, D12 = gain_output(spec, loop.loop)
    step = loop.loop.step

    def system(modes: Modes) -> Matrices:
        A, B, _, Cx, Cu, _ = loop.at(modes)
        C = modes.symbols(C1) @ Cx + modes.symbols(D12) @ Cu
        stack = Matrices(A, B, C, np.zeros((len(A), C.shape[1], B.shape[2])))
        return Matrices(*map(realify, stack)) if loop.space.invariant else stack

    single = Modes.single(loop.space)
    if loop.sees_drift(C1, single):
        return Finding(spec, np.inf, True, 0.0, 0.0)
    mode = single
    if loop.space.invariant:
        mode = loop.search(lambda at: peak_gains(system(at), step > 0)[0], also=[C1, D12])[1]
    worst = system(mode)
    (gain,), (place,) = peak_gains(worst, step > 0)
    frequency = float(2 * np.arctan(place) / step if step else place)

    def curve() -> tuple[Array, Array]:
        responses = Responses(worst, step)
        grid = _plotted(resolving_frequencies(responses.poles, step), frequency, len(worst.A[0]))
        return grid, responses.gains(grid)[:, 0]

    return Finding(spec, float(gain), True, frequency, frequency, Lazy(curve), mode.waves)


def _plotted(grid: Array, worst: float, states: int = 0) -> Array:
    """Return a finer grid that holds the worst frequency, or a coarser one for a large loop."""
    sweep = np.geomspace(grid[1] / 10, grid[-1], _PLOTTED if states <= _PLOTTED else _PLOTTED // 8)
    return np.unique([*sweep, *(grid if states <= _PLOTTED else []), min(worst, grid[-1])])


def _disk_margin(spec: DiskMargin, loop: Instants) -> Finding:
    step = loop.loop.step
    if loop.loop.Cu.shape[0] == 0:
        return Finding(spec, np.inf, True)
    previous = np.nan
    for modes in sensitivity_grids(loop):
        A, _, B, _, C, D = loop.at(modes)
        sensitivity = Sensitivity(Matrices(A, B, C, D), modes.shares, step)
        peaks = refined_peaks(sensitivity, sensitivity.grid, _PEAKS)
        peak, frequency = float(peaks.values[0]), float(peaks.frequencies[0])
        change = abs(peak - previous) / peak
        previous = peak
        if change <= _SETTLED:
            break
    if change > 100 * _SETTLED and not covers(cast(Lattice, loop.space), len(modes.shares) / 2):
        warn(
            "the disk margin is an estimate, as the finest grid of wavenumbers still changed it "
            f"by {change:.0e}; a ring of up to {_MOST_POINTS:,} sites (.with_sites(N)) gives an "
            "exact one"
        )

    # At an infinite frequency only the direct term is left.
    if not step:
        limits = np.abs(modes.shares @ diagonal(D) - 0.5)
        if limits.max() >= peak:
            peaks = Peaks(limits.argmax(keepdims=True), np.array([np.inf]), limits)
            peak, frequency = float(limits.max()), np.inf

    def curve() -> tuple[Array, Array]:
        grid = _plotted(sensitivity.grid, frequency)
        return grid, 1 / sensitivity(grid).max(axis=1)

    return Finding(spec, 1 / peak, True, int(peaks.curves[0]), frequency, Lazy(curve))


def sensitivity_grids(loop: Instants) -> Iterator[Modes]:
    """Yield ever finer rules for a site's response to its own input, or just the exact one."""
    if not loop.space.invariant:
        yield Modes.single(loop.space)
        return
    lattice = cast(Lattice, loop.space)
    dynamics = [loop.loop.A, *loop.loop.closure.state, *loop.loop.closure.input_disturbance]
    long = not lattice.finite or lattice.count > _MOST_POINTS
    if long and is_one_way(lattice.unrolled, dynamics):
        yield Modes.single(lattice, own_site=True)
        return
    side = first_side(lattice, dynamics) if long else np.inf
    while True:
        yield mode_grid(lattice, side, loop.drift is not None).with_mirrors()
        if covers(lattice, side) or (2 * side) ** lattice.ndim > _MOST_POINTS:
            return
        side *= 2


def chain_of(spec: StringStable, loop: Instants) -> Chain:
    closed = loop.loop
    C = sparse.csr_array(string_rows(spec, closed) @ closed.Cx)[:, loop.kept]
    B = loop.sparse_drive[:, np.flatnonzero(closed.signals.disturbances.sites == 0)]
    chain = Chain(loop.sparse_dynamics, B, C, closed.state_sites()[loop.kept], closed.step)
    require_small_loop(
        chain.largest_block,
        "specs holds StringStable, which on a network that is no chain",
        "number the sites along the chain",
    )
    return chain


def _string_ratio(spec: StringStable, loop: Instants) -> Finding:
    # Drift is no obstacle at the frequencies above 0, and its removal would join distant sites.
    plain = Instants(loop.loop) if loop.drift else loop
    found = _wave_ratio(plain) if loop.space.invariant else chain_of(spec, plain).amplification()

    def curve() -> tuple[Array, Array]:
        place = np.searchsorted(found.frequencies, found.frequency)
        return (
            np.insert(found.frequencies, place, found.frequency),
            np.insert(found.ratios, place, found.ratio),
        )

    return Finding(spec, found.ratio, True, found.site, found.frequency, Lazy(curve))


def _wave_ratio(loop: Instants) -> Amplification:
    step = loop.loop.step
    ring = Lattice((max(_TAP_GRID, 8 * max(kernel.band for kernel in loop.kernels)),))
    symbols = loop.dynamics(Modes.at(wavenumbers(ring)))
    offsets, blocks = from_spectrum(symbols, ring)
    blocks = snap(blocks, 16 * EPS * np.abs(symbols).max(axis=0))
    pairs = zip(offsets[:, 0].tolist(), blocks, strict=True)
    taps = {offset: tap for offset, tap in pairs if tap.any() or offset == 0}

    def ratios(frequencies: Array) -> Array:
        return wave_ratios(taps, frequencies, step)[:, None]

    # The poles of a few wavenumbers, and of a site alone, show where the ratio changes.
    poles = np.linalg.eigvals(
        np.concatenate([symbols[ring.count // 8 :: ring.count // 4], [taps[0]]])
    )
    poles = laplace_poles(poles.ravel(), step)
    grid = chain_frequencies(poles[poles.real < 0], step)
    table = ratios(grid)
    peaks = refined_peaks(ratios, grid, _PEAKS // 6, table=table)
    return Amplification(float(peaks.values[0]), 1, float(peaks.frequencies[0]), grid, table[:, 0])
