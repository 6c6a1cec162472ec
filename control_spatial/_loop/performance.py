"""The stability and the cost of a closed loop, from its own matrices."""

from scipy import sparse

from .._numerics.arrays.stacks import Array, transpose
from .._numerics.equations.lyapunov import output_power
from .._numerics.flows.sampling import mean_cost, over_period, period_map
from .._numerics.sparse_loops.performance import (
    DENSE_STATES,
    Performance,
    covariance_performance,
    sparse_performance,
)
from .._spaces.operators import block
from .._spaces.space import Operator, Space
from .._spaces.spectral.fourier import site_average
from .._spaces.spectral.search import site_maximum
from .._spaces.spectral.stability import growth_rates, is_stable_operator
from .closed import FeedbackLoop


def loop_performance(loop: FeedbackLoop, weight: Operator) -> Performance:
    """Return the cost per site, for a weight on the loop's (x, u)."""
    C = block([[loop.Cx], [loop.Cu]])
    if loop.jump is None:
        return operator_performance(loop.space, loop.A, loop.noise(), C, weight, bool(loop.dt))
    kick = loop.space.zeros(loop.A.shape[0], 0) if loop.sensor is None else loop.sensor
    operators = loop.A, loop.jump, loop.noise(), C.T @ weight @ C, kick
    if not loop.space.invariant and loop.A.shape[0] > DENSE_STATES:
        F, J, B, Q, K = map(sparse.csr_array, operators)
        flow, spread, price, inside = over_period(F, B @ B.T, Q, loop.period)
        found = covariance_performance(J @ flow, J @ spread @ J.T + K @ K.T, price)
        return found._replace(cost=found.cost + float(inside)).over(loop.period * loop.space.count)

    def rates(F: Array, J: Array) -> Array:
        return growth_rates(period_map(F, J, loop.period), True)

    def cost(F: Array, J: Array, B: Array, Q: Array, K: Array) -> Array:
        return mean_cost(F, J, B, Q, loop.period, K)

    if site_maximum(loop.space, operators[:2], rates, 0.0) >= 0:
        return Performance(False)
    return Performance(True, site_average(loop.space, operators, cost))


def operator_performance(
    space: Space, A: Operator, B: Operator, C: Operator, W: Operator, discrete: bool
) -> Performance:
    """Judge ``z' = A z + B w``, whose cost is the mean of ``(C z)' W (C z)`` per site."""
    if not space.invariant:
        F, drive, view, weight = map(sparse.csr_array, (A, B, C, W))
        return sparse_performance(F, drive, view, weight, discrete).over(space.count)
    if not is_stable_operator(A, space, discrete):
        return Performance(False)

    def cost(A: Array, B: Array, C: Array, W: Array) -> Array:
        return output_power(A, B, transpose(C) @ W @ C, discrete)

    return Performance(True, site_average(space, [A, B, C, W], cost))


def describe_cost(cost: float, error: float) -> str:
    if error:
        return f"{cost:.5g} per site (an estimate, with standard error {error:.2g})"
    return f"{cost:.10g} per site"
