"""Read a requirement's rows on the signals of a loop, or say why they do not fit."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._arguments import is_scalar
from ..._errors import counted
from ..._limits import require_small_loop
from ..._numerics.arrays.sparsity import Sparse
from ..._spaces.operators import read_operator
from ..._spaces.space import Operator
from ..closed import Loop
from ..instants import Instants
from .kinds import Gain, Spec, StringStable


def require_fit(specs: Sequence[Spec], loop: Loop) -> None:
    """Refuse before any work is done."""
    for spec in specs:
        if isinstance(spec, Gain):
            gain_output(spec, loop)
        if isinstance(spec, StringStable):
            string_rows(spec, loop)
        elif not loop.space.invariant:
            require_small_loop(
                len(Instants(loop).kept),
                f"specs holds {spec!r}, which",
                "check a part of the network, or a lattice of such sites",
            )


def gain_output(spec: Gain, loop: Loop) -> tuple[Operator, Operator]:
    """Return C1 on the rows of the loop's Cx, and D12."""
    states, physical, inputs = loop.signals[:3]
    space = states.space
    width = None if is_scalar(spec.C1) else space.read(spec.C1, "C1 of Gain", None).shape[1]
    size = states.size if width == states.size else physical.size
    why = "one column for each state of the model"
    C1 = read_operator(spec.C1, "C1 of Gain", space, (None, size), why)
    shape = C1.shape[0], inputs.size
    why = "the rows of C1, and one column for each input"
    D12 = read_operator(0 if spec.D12 is None else spec.D12, "D12 of Gain", space, shape, why)
    return loop.carry(C1 @ space.identity(size, states.size)), loop.carry(D12)


def string_rows(spec: StringStable, loop: Loop) -> Sparse:
    """Return each site's output as a row on the loop's Cx. A lattice needs none."""
    states, physical, _, disturbances = loop.signals[:4]
    space = physical.space
    if space.ndim > 1 or space.count < 2:
        raise ValueError(
            f"specs holds StringStable, which needs a chain of sites, but the plant lives on "
            f"{space}; leave it out, or bound a Gain"
        )
    each = spec.C.shape[1]
    orders = np.bincount(physical.layout, minlength=space.cells)
    if not space.invariant and spec.C.shape == (space.count, physical.size):
        rows = spec.C @ sparse.eye_array(physical.size, states.size)
    elif spec.C.shape[0] != 1 or (orders != each).any():
        raise ValueError(
            f"C of StringStable has shape {spec.C.shape}, and site {(orders != each).argmax()} has "
            f"{counted(orders[(orders != each).argmax()], 'state')}; pass one row with an entry "
            "for each state of a site"
        )
    elif space.invariant:
        row = space.local(spec.C.toarray()) @ space.identity(each, states.size)
        return spec.C if loop.space.invariant else space.flatten(row)
    else:
        entries = spec.C.toarray()[0, physical.ranks], (physical.layout, np.arange(physical.size))
        rows = sparse.csr_array(entries, shape=(space.count, states.size))
    if not (disturbances.sites == 0).any():
        raise ValueError(
            "specs holds StringStable, but no disturbance enters at site 0; give B1 a column there"
        )
    rows.eliminate_zeros()
    return sparse.csr_array(rows)
