"""One check of finished subcontrollers against a plant."""

from dataclasses import dataclass

import control as ct
import numpy as np

from .._numerics import sampling
from .._numerics.lyapunov import output_power
from .._numerics.stacks import Array, transpose, unique_rows
from .._realization.circuit import Circuit
from .._realization.feedback import FeedbackLoop, Measured, close_loop
from .._realization.method import Deployment, Design
from .._realization.realization import StructuredRealization
from .._realization.realize import as_deployment
from .._spaces.fourier import site_average
from .._spaces.operators import block
from .._spaces.search import site_maximum
from .._spaces.space import OperatorLike
from .._spaces.stability import growth_rates, is_stable_operator
from .._windows.problem import Weights, read_weights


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
    realization: StructuredRealization | Design,
    plant: ct.LTI | None = None,
    Q: OperatorLike | None = None,
    R: OperatorLike | None = None,
    N: OperatorLike | None = None,
    *,
    B1: OperatorLike | None = None,
    measure: Measured | None = None,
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
    measure : {"states", "outputs"}, optional
        What the subcontrollers read from `plant`. State feedback takes that for the model's x, in
        the cost too. By default it reads the states if they are as many as the model's, and warns
        if that ignores a C of the plant's own. Output feedback reads the outputs.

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
    deployment = as_deployment(realization, "realization")
    loop = close_loop(deployment, plant, B1, measure)
    weights = _weights(deployment, Q, R, N)
    stable = _is_stable(loop)
    cost = None if weights is None else _cost(loop, weights) if stable else np.inf
    return RealizationCheck(stable, cost, *_layout(deployment.subcontrollers.circuit))


def _weights(
    deployment: Deployment, Q: OperatorLike | None, R: OperatorLike | None, N: OperatorLike | None
) -> Weights | None:
    if Q is None and R is None and N is None:
        return deployment.problem.weights if deployment.problem else None
    if Q is None or R is None:
        raise TypeError("Q or R is missing; pass both, or neither for the weights of the design")
    given = deployment.subcontrollers
    return read_weights(Q, R, N, given.measured, given.controls)


def _is_stable(loop: FeedbackLoop) -> bool:
    if loop.jump is None:
        return is_stable_operator(loop.A, loop.space, bool(loop.dt))

    def rates(F: Array, J: Array) -> Array:
        return growth_rates(sampling.period_map(F, J, loop.period), True)

    return site_maximum(loop.space, [loop.A, loop.jump], rates, 0.0) < 0


def _cost(loop: FeedbackLoop, weights: Weights) -> float:
    def cost(A: Array, B: Array, C: Array, W: Array, J: Array | None = None) -> Array:
        if J is not None:
            return sampling.mean_cost(A, J, B, transpose(C) @ W @ C, loop.period, B[..., :0])
        return output_power(A, B, transpose(C) @ W @ C, bool(loop.dt))

    weight = Weights(*map(loop.carry, weights)).joined(loop.space)
    operators = [loop.A, loop.noise(), block([[loop.Cx], [loop.Cu]]), weight]
    return site_average(loop.space, operators + [loop.jump] * (loop.jump is not None), cost)


def _layout(circuit: Circuit) -> tuple[int | float, int | Array, int | Array]:
    space, reads = circuit.space, circuit.reads
    links = unique_rows(
        np.column_stack([reads.readers, circuit.wire_signals.layout[reads.wires], reads.offsets])
    )
    hops = space.hops(links[:, 0], links[:, 1], links[:, 2:]).max(initial=0)
    states, heard = (
        np.bincount(cells, minlength=space.cells) for cells in (circuit.states.layout, links[:, 0])
    )
    band = int(hops) if hops < np.inf else np.inf
    return (band, int(states[0]), int(heard[0])) if space.invariant else (band, states, heard)
