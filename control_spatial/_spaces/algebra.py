"""Interconnections of state-space operators, with the states in python-control's order."""

from .operators import Quadruple, block, block_diagonal, invert, is_zero
from .space import Space


def parallel(space: Space, first: Quadruple, second: Quadruple) -> Quadruple:
    A = block_diagonal(space, first.A, second.A)
    B = block([[first.B], [second.B]])
    C = block([[first.C, second.C]])
    return Quadruple(A, B, C, first.D + second.D)


def stacked(space: Space, first: Quadruple, second: Quadruple) -> Quadruple:
    """Drive two systems by one input, and list the outputs of both. Equal states are shared."""
    D = block([[first.D], [second.D]])
    if (
        first.A.shape == second.A.shape
        and is_zero(first.A - second.A)
        and is_zero(first.B - second.B)
    ):
        return first._replace(C=block([[first.C], [second.C]]), D=D)
    A = block_diagonal(space, first.A, second.A)
    C = block_diagonal(space, first.C, second.C)
    return Quadruple(A, block([[first.B], [second.B]]), C, D)


def series(space: Space, first: Quadruple, second: Quadruple) -> Quadruple:
    """Feed the output of `first` to `second`."""
    n = first.A.shape[0]
    k = second.A.shape[0]
    A = block([[first.A, space.zeros(n, k)], [second.B @ first.C, second.A]])
    B = block([[first.B], [second.B @ first.D]])
    C = block([[second.D @ first.C, second.C]])
    return Quadruple(A, B, C, second.D @ first.D)


def feedback(space: Space, forward: Quadruple, back: Quadruple) -> Quadruple:
    """Close the loop ``u = r + back y`` around ``y = forward u``, from r to y."""
    outputs, inputs = forward.D.shape
    k = back.A.shape[0]
    through = space.identity(inputs)
    direct = back.D @ forward.D
    if not is_zero(direct) and (through := invert(through - direct, space)) is None:
        endless = not space.finite
        raise ValueError(
            "the feedback loop is not well posed: I - sign * D2 D1 is singular"
            + (", or its inverse has no finite band; use .with_sites(N), or" if endless else ";")
            + " remove the direct term from one of the systems"
        )
    u = through @ block([[back.D @ forward.C, back.C]])
    y = block([[forward.C, space.zeros(outputs, k)]]) + forward.D @ u
    A = block_diagonal(space, forward.A, back.A)
    B = block([[forward.B], [back.B @ forward.D]]) @ through
    return Quadruple(A + block([[forward.B @ u], [back.B @ y]]), B, y, forward.D @ through)
