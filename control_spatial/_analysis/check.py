"""One check of finished subcontrollers against a plant."""

from dataclasses import dataclass, replace
from typing import cast

import control as ct
import numpy as np

from .._circuits.circuit import Circuit
from .._circuits.deployment import Design
from .._circuits.links import slowed
from .._loop.closed import close_loop
from .._loop.decoupling import decoupled_performance
from .._loop.performance import describe_cost, loop_performance
from .._loop.real_plant import Measured
from .._numerics.arrays.stacks import Array, unique_rows
from .._problem.locality import DelayLike
from .._problem.problem import Problem, Weights, read_disturbance, read_weights
from .._realization.from_design import as_deployment
from .._realization.subcontrollers import StructuredRealization
from .._spaces.signals import Signals
from .._spaces.space import OperatorLike
from .._systems.lazy import model_of
from .._systems.structured import StructuredSystem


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
    cost_error : float
        0 where `cost` is exact. On a large network `cost` may be an estimate, which is the same
        on each run, and this is its standard error.

    See Also
    --------
    check_realization, spatial_response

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
    cost_error: float = 0.0

    def __repr__(self) -> str:
        def span(counts: int | Array) -> str:
            low = np.min(counts)
            high = np.max(counts)
            return f"{low} per site" if low == high else f"{low} to {high} per site"

        cost = (
            "no weights given" if self.cost is None else describe_cost(self.cost, self.cost_error)
        )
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
    delay: DelayLike | None = None,
) -> RealizationCheck:
    """Close the subcontrollers around a plant, and report on the loop.

    The loop is analysed from its own matrices, independently of the design: by wavenumber on a
    lattice, and by sparse methods on a network of any size. If they cannot decide on stability,
    the call raises a ``ValueError``.

    Parameters
    ----------
    realization : StructuredRealization or design
        The subcontrollers. Sampled ones may meet a continuous plant; the cost then includes
        what happens between samples.
    plant : SpatiallyInvariantSystem, NetworkSystem or StateSpace, optional
        By default the design's model. It needs the model's inputs, and the model's states
        either as its own or, if it has more, as its outputs. Under output feedback it needs the
        model's sensors, and the weights are on its own states if it has more.
    Q, R, N : optional
        Weights on the model's states and inputs; by default those of the design.
    B1 : optional
        How the disturbance enters the states of `plant`; by default as in the design. Under output
        feedback it has the intensity QN if B1 has as many columns as G, and else the identity.
    measure : {"states", "outputs"}, optional
        What the subcontrollers read from `plant`. State feedback takes that for the model's x, in
        the cost too. By default it reads the states if they are as many as the model's, and warns
        if that ignores a C of the plant's own. Output feedback reads the outputs.
    delay : float or array_like, optional
        The delay of the real links, as for `localized_lqr`, for any discrete-time subcontrollers.
        A message that was designed to take longer waits for its step.

    Returns
    -------
    RealizationCheck

    See Also
    --------
    spatial_response, structured_realization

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
    deployment = slowed(as_deployment(realization, "realization"), delay)
    circuit = deployment.subcontrollers.circuit
    problem = deployment.problem
    if (Q is None) != (R is None) or (Q is None and N is not None):
        raise TypeError("Q or R is missing; pass both, or neither for the weights of the design")

    def weights_on(states: Signals, physical: Signals) -> Weights | None:
        if Q is not None and R is not None:
            return read_weights(Q, R, N, states, circuit.controls)
        return problem.weights if problem and problem.actual.states.size == physical.size else None

    found, weighted = None, True
    if problem and measure is None and _is_model(plant, problem) and not deployment.sensing:
        weight = cast(Weights, weights_on(problem.plant.states, problem.actual.states)).joined(
            problem.space
        )
        posed = problem if B1 is None else replace(problem, B1=read_disturbance(B1, problem.actual))
        if posed.B1.shape[0] == problem.B1.shape[0]:
            found = decoupled_performance(circuit, posed, weight)
    if found is None:
        loop = close_loop(deployment, plant, B1, measure)
        weights = weights_on(loop.states, loop.physical)
        weighted = weights is not None
        size = loop.Cx.shape[0] + loop.Cu.shape[0]
        weight = (
            Weights(*map(loop.carry, weights)).joined(loop.space)
            if weights
            else loop.space.zeros(size, size)
        )
        found = loop_performance(loop, weight)
    return RealizationCheck(
        found.stable, found.cost if weighted else None, *_layout(circuit), found.error
    )


def _layout(circuit: Circuit) -> tuple[int | float, int | Array, int | Array]:
    space = circuit.space
    reads = circuit.reads
    links = unique_rows(
        np.column_stack([reads.readers, circuit.wire_signals.layout[reads.wires], reads.offsets])
    )
    hops = space.hops(links[:, 0], links[:, 1], links[:, 2:]).max(initial=0)
    states, heard = (
        np.bincount(cells, minlength=space.cells) for cells in (circuit.states.layout, links[:, 0])
    )
    band = int(hops) if hops < np.inf else np.inf
    return (band, int(states[0]), int(heard[0])) if space.invariant else (band, states, heard)


def _is_model(plant: ct.LTI | None, problem: Problem) -> bool:
    if plant is None:
        return True
    return (
        isinstance(plant, StructuredSystem)
        and model_of(plant).operators is problem.actual.operators
        and (plant.dt or 0) == problem.plant.dt
    )
