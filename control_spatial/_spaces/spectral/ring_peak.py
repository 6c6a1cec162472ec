"""The largest gain on a large ring, where the poles are the same at every wavenumber.

At each frequency the system is then a trigonometric polynomial in the wavenumber. Bernstein's
inequality bounds how far its gain can rise inside a box above the corners, so most boxes of
wavenumbers are ruled out unseen.
"""

from itertools import product

import numpy as np

from ..lattices.lattice import Lattice
from ..operators import Quadruple
from .fourier import Measure, measure_at
from .search import Search

# The phase across one of the first boxes, and the share of the gain that a box may hide.
_FIRST_PHASE, _HIDDEN = 1.0, 1e-9


def search_ring(lattice: Lattice, operators: Quadruple, gain: Measure) -> Search:
    _, B, C, D = operators
    sizes = np.array(lattice.shape, dtype=int)
    phases = 2 * np.pi * max(B.band + C.band, D.band) / sizes
    widths = 2 ** np.log2(np.maximum(_FIRST_PHASE / phases / lattice.ndim, 1)).astype(int)
    boxes = np.indices(-(-sizes // widths)).reshape(lattice.ndim, -1).T * widths
    seen: dict[tuple[int, ...], float] = {}
    ceiling = 0.0
    while len(boxes):
        sides = np.array(list(product(*({0, width * (width > 1)} for width in widths))))
        corners = np.minimum(boxes[:, None] + sides, sizes).reshape(-1, lattice.ndim) % sizes
        places = list(map(tuple, corners.tolist()))
        if new := sorted(set(places) - seen.keys()):
            gains = measure_at(operators, gain, 2 * np.pi * np.array(new) / sizes)
            seen.update(zip(new, gains, strict=True))
        best = max(seen.values())
        rise = (phases @ sides.max(axis=0)) ** 2 / 8
        ceiling = ceiling or best / (1 - rise)
        tops = np.array([seen[place] for place in places]).reshape(len(boxes), -1).max(axis=1)
        halves = boxes[tops + rise * ceiling > best * (1 + _HIDDEN), None] + sides // 2
        boxes = halves[(halves < sizes).all(axis=-1)]
        widths = np.maximum(widths // 2, 1)
    return Search(2 * np.pi * np.array(list(seen)) / sizes, np.array(list(seen.values())), best)
