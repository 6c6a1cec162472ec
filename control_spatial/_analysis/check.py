"""One check of finished subcontrollers against a plant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics import sampling
from .._numerics.lyapunov import solve_lyapunov
from .._numerics.stacks import Array, flip
from .._synthesis.problem import Weights, read_weights
from .._synthesis.subcontrollers import StructuredRealization
from .._systems.fourier import site_average, site_maximum
from .._systems.graph import Graph
from .._systems.lattice import Lattice
from .._systems.operators import block
from .._systems.stability import growth, is_stable_operator
from .loop import Loop, as_realization, close_loop

__all__ = ["RealizationCheck", "check_realization"]


@dataclass(frozen=True, eq=False, repr=False)
class RealizationCheck:
    """What `check_realization` found.

    Attributes
    ----------
    stable : bool
        Whether the loop is internally stable.
    cost : float or None
        The cost per site that the loop reaches: ``inf`` if it is unstable, and None if no
        weights are known.
    band : int
        The most hops that a message travels; ``inf`` if the graph has no path for one.
    states, messages : int or numpy.ndarray
        The states of a subcontroller, and the number of sites that it hears: one number on a
        lattice, and one for each site of a network.

    Examples
    --------
    >>> design = cs.localized_lqr(cs.models.consensus(), cs.laplacian(), 1, band=2)
    >>> cs.check_realization(design).states
    3
    """

    stable: bool
    cost: float | None
    band: int | float
    states: int | Array
    messages: int | Array

    def __repr__(self) -> str:
        def span(counts: int | Array) -> str:
            low, high = np.min(counts), np.max(counts)
            return f"{low} per site" if low == high else f"{low} to {high} per site"

        cost = "no weights given" if self.cost is None else f"{self.cost:.10g} per site"
        return (
            f"stable:   {'yes' if self.stable else 'NO'}\ncost:     {cost}\n"
            f"band:     {self.band}\nstates:   {span(self.states)}\nmessages: {span(self.messages)}"
        )


def check_realization(
    realization: Any,
    plant: Any = None,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    *,
    B1: Any = None,
) -> RealizationCheck:
    """Close the subcontrollers around a plant, and report on the loop.

    The loop is analysed from its own matrices, independently of the design: by wavenumber on a
    lattice, and as one dense system otherwise.

    Parameters
    ----------
    realization : StructuredRealization or LocalizedDesign
        The subcontrollers. Sampled ones may meet a continuous plant; the cost then includes
        what happens between samples.
    plant : SpatiallyInvariantSystem, NetworkSystem or StateSpace, optional
        By default the design's model. It needs the model's inputs, and the model's states
        either as its own or, if it has more, as its outputs.
    Q, R, N : optional
        Weights on the model's states and inputs; by default those of the design.
    B1 : optional
        How the disturbance enters the states of `plant`; by default as in the design.

    Returns
    -------
    RealizationCheck

    Examples
    --------
    >>> design = cs.localized_lqr(cs.models.consensus(21), cs.laplacian(), 1, band=1)
    >>> cs.check_realization(cs.structured_realization(design))
    stable:   yes
    cost:     1.306562965 per site
    band:     1
    states:   2 per site
    messages: 2 per site
    """
    realization = as_realization(realization, "realization")
    loop = close_loop(realization, plant, B1)
    weights = _weights(realization, Q, R, N)
    stable = _is_stable(loop)
    cost = None if weights is None else _cost(loop, weights) if stable else np.inf
    return RealizationCheck(stable, cost, *_layout(realization))


def _weights(realization: StructuredRealization, Q: Any, R: Any, N: Any) -> Weights | None:
    if Q is None and R is None and N is None:
        return realization._problem.weights if realization._problem else None
    if Q is None or R is None:
        raise TypeError("Q or R is missing; pass both, or neither for the weights of the design")
    loops = realization._loops
    return read_weights(Q, R, N, loops.states, loops.inputs)


def _is_stable(loop: Loop) -> bool:
    if loop.jump is None:
        return is_stable_operator(loop.A, loop.space, bool(loop.dt))

    def rates(F: Array, J: Array) -> Array:
        return growth(sampling.period_map(F, J, loop.period), True)

    return site_maximum(loop.space, [loop.A, loop.jump], rates, 0.0) < 0


def _cost(loop: Loop, weights: Weights) -> float:
    def cost(A: Array, B: Array, C: Array, W: Array, J: Array | None = None) -> Array:
        if J is not None:
            return sampling.mean_cost(A, J, B, flip(C) @ W @ C, loop.period)
        total, stable = solve_lyapunov(A, flip(C) @ W @ C, bool(loop.dt))
        return np.where(stable, (B * (total @ B)).sum(axis=(1, 2)), np.inf)

    weight = Weights(*map(loop.carry, weights)).joined(loop.space)
    operators = [loop.A, loop.entry @ loop.B1, block([[loop.Cx], [loop.Cu]]), weight]
    return site_average(loop.space, operators + [loop.jump] * (loop.jump is not None), cost)


def _layout(realization: StructuredRealization) -> tuple[int | float, Any, Any]:
    space = realization._space
    if isinstance(space, Lattice):
        sources, system, _ = realization._local(0)
        return int(np.abs(sources).sum(axis=1).max()), len(system.A), len(sources) - 1
    lists, systems, _ = zip(*map(realization._local, range(space.count)), strict=True)
    heard = np.array([len(sites) for sites in lists])
    listeners = np.repeat(np.arange(space.count), heard)
    links = Graph.from_links(listeners, np.concatenate(lists), space.count).hears
    return space.hops_needed(links), np.array([len(system.A) for system in systems]), heard - 1
