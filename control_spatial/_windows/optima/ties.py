"""Disturbances that hit several sites at once, and so tie their windows into one problem.

Each direction that B1 excites at a site gets a copy of that site's window. The copies move
independently, and meet only in the cost.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._limits import WINDOW_SIZE
from ..._numerics.arrays.factors import root_and_inverse
from ..._numerics.arrays.stacks import Array, Matrices, snap
from ..._numerics.lq.problems import LQStack
from ..._numerics.transfer.reduction import minimal_sum

# A difference that is this share of its terms is zero.
_CANCELLED = 1e-14


class Directions(NamedTuple):
    """The columns of `basis` span what B1 excites at one site, and ``dual @ basis = I``."""

    basis: Array
    dual: Array

    @classmethod
    def of(cls, covariance: Array) -> "Directions":
        root, inverse = root_and_inverse(covariance)
        return cls(root.T, inverse.T)


def require_small_tie(size: int, subject: str) -> None:
    if size > WINDOW_SIZE:
        raise ValueError(
            f"B1 ties {subject} into one problem with {size:,} states or inputs, and the limit is "
            f"{WINDOW_SIZE:,}; let each disturbance hit fewer sites, or narrow the band"
        )


def stack_copies(
    copies: Sequence[tuple[LQStack, Array]], weight: Callable[[int, int], Array]
) -> tuple[LQStack, list[Array]]:
    """Join windows, each started in one direction; `weight` gives the block between two.

    Also return where the (x, u) of each copy lies in that of the whole.
    """
    states, widths = np.array([window.plant.shape[1:] for window, _ in copies]).T
    n = states.sum()
    width = widths.sum()
    inputs = widths - states
    first_state = np.cumsum(states) - states
    first_input = n + np.cumsum(inputs) - inputs
    places = [
        np.append(x + np.arange(nx), u + np.arange(nu))
        for x, nx, u, nu in zip(first_state, states, first_input, inputs, strict=True)
    ]
    order = np.argsort(np.concatenate(places))
    block_diag = scipy.linalg.block_diag
    plant = block_diag(*(window.plant[0] for window, _ in copies))[:, order]
    leak = block_diag(*(window.leak[0] for window, _ in copies))[:, order]
    start = block_diag(*(window.start[0] @ direction[:, None] for window, direction in copies))
    total = np.zeros((width, width))
    for a, rows in enumerate(places):
        for b, columns in enumerate(places[: a + 1]):
            total[np.ix_(rows, columns)] = entry = weight(a, b)
            total[np.ix_(columns, rows)] = entry.T
    releases = [window.release for window, _ in copies if window.release is not None]
    release = np.hstack(releases)[:, order] if releases else None
    arrays = plant[None], leak[None], total[None], start[None]
    return LQStack(*arrays, copies[0][0].discrete, release=release), places


def tied_response(
    joint: Matrices,
    places: Sequence[Array],
    directions: Directions,
    alone: Matrices,
    discrete: bool,
) -> Matrices:
    """Return one site's response: from `joint` where B1 excites it, and from `alone` elsewhere."""
    basis, dual = directions
    entry = joint.B.sum(axis=1)
    terms = [
        Matrices(joint.A, np.outer(entry, share), joint.C[rows], alone.D)
        for rows, share in zip(places, dual, strict=True)
    ]
    if len(dual) < len(basis):
        rest = snap(np.eye(len(basis)) - basis @ dual, _CANCELLED * (np.abs(basis) @ np.abs(dual)))
        terms.append(alone._replace(B=alone.B @ rest))
    return minimal_sum(terms, discrete)
