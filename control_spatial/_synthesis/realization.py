"""From a design, or from any pair of closed loops, to subcontrollers."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._arguments import positive, shared_timebase
from .._systems import algebra
from .._systems.column import find_column
from .._systems.lattice import Lattice
from .._systems.network import as_structured
from .._systems.operators import Operators, from_diagonal, identity, peak, row_sums
from .._systems.signals import Signals
from .._systems.structured import StructuredSystem
from .design import LocalizedDesign
from .given import Shape, read_stable
from .loops import LatticeLoops, Loops, SparseLoops
from .subcontrollers import StructuredRealization

__all__ = ["structured_realization"]


def structured_realization(
    design: Any = None, phi_u: Any = None, *, p: float = 1, phi_x: Any = None
) -> StructuredRealization:
    """Realize a controller as one subcontroller for each site.

    Call it as ``structured_realization(design)`` or ``structured_realization(phi_x, phi_u)``.
    The controller is ``v = x + (I - (s + p) phi_x) v``, ``u = (s + p) phi_u v``. Each site
    realizes its own row of it minimally, and sends its v to the sites within the band.

    Parameters
    ----------
    design : LocalizedDesign, BandedTF, NetworkSystem or LTI system
        A design, or the closed loop `phi_x`.
    phi_u : BandedTF, NetworkSystem or LTI system, optional
        The closed loop to the inputs. The pair must satisfy ``(sI - A) phi_x - B phi_u = I``
        for the plant; `check_realization` confirms the result. The labels of their outputs
        name the plant's states and inputs.
    p : float, optional
        A positive rate, best near the loop's bandwidth. It changes the states and not the
        transfer function. In discrete time z stands for ``s + p``.
    phi_x : optional
        The first argument by its other name.

    Returns
    -------
    StructuredRealization

    Examples
    --------
    >>> plant = cs.models.consensus(5)
    >>> agents = cs.structured_realization(cs.localized_lqr(plant, cs.laplacian(), 1, band=1))
    >>> K = ct.interconnect(list(agents), inplist=plant.state_labels, outlist=plant.input_labels)
    >>> bool(ct.feedback(plant, K, sign=1).poles().real.max() < 0)
    True
    """
    p = positive(p, "p")
    if design is not None and phi_x is not None:
        raise TypeError("design and phi_x were both given; pass a design, or phi_x and phi_u")
    design = phi_x if design is None else design
    given: list[Any]
    if isinstance(design, LocalizedDesign):
        if phi_u is not None:
            raise TypeError("phi_u was given beside a design; pass the design alone, and p by name")
        given, realization = [design], design._realization(p)
    elif phi_u is None:
        raise TypeError("design is no LocalizedDesign; pass one, or both closed loops phi_x, phi_u")
    else:
        loops = (
            as_structured(design, "phi_x")._snapshot(),
            as_structured(phi_u, "phi_u")._snapshot(),
        )
        given, realization = [*loops], StructuredRealization._build(_read_loops(*loops), p, None)
    realization._recipe = partial(structured_realization, *given, p=p)
    return realization


def _read_loops(phi_x: StructuredSystem, phi_u: StructuredSystem) -> Loops:
    dt = shared_timebase(phi_x.dt, phi_u.dt, "phi_x and phi_u")
    states, inputs = _labels(phi_x, "x"), _labels(phi_u, "u")
    space = states.space
    first = read_stable(phi_x, "phi_x", Shape(states, states, dt)).wrapped(space)
    second = read_stable(phi_u, "phi_u", Shape(inputs, states, dt)).wrapped(space)
    inputs = Signals(space, inputs.layout, inputs.prefix, inputs.names)
    _require_unit_start(first, states)
    both = algebra.stacked(space, first, second)
    if not isinstance(space, Lattice):
        return SparseLoops(states, inputs, dt, Operators(*map(sparse.csr_array, both)))
    column = find_column(both, space)
    if column is None:
        raise ValueError(
            "phi_x or phi_u has no finite band, so no site could do with its neighbours' "
            "messages; take both from localized_lqr, or from a parameterization whose "
            "has_finite_band is true"
        )
    return LatticeLoops(states, inputs, dt, lambda: column)


def _labels(loop: StructuredSystem, prefix: str) -> Signals:
    """Return the loop's outputs, with the plant's usual labels in place of the default ones."""
    outputs = loop._outputs
    generic = outputs.names in (None, tuple(f"y[{k}]" for k in range(outputs.size)))
    if not generic or outputs.prefix != "y":
        return outputs
    if outputs.names is None:
        return outputs.called(prefix)
    return outputs.labelled([f"{prefix}[{k}]" for k in range(outputs.size)], None, "outputs")


def _require_unit_start(phi_x: Operators, states: Signals) -> None:
    _, B, C, _ = phi_x
    error = C @ B - identity(states.space, states.size)
    sizes = np.maximum(row_sums(C) * max(peak(B), 1e-300), 1.0)
    if peak(from_diagonal(states.space, 1 / sizes) @ error) > 1e-7:
        raise ValueError(
            "phi_x is no closed loop from the states to the states, as s phi_x does not tend to "
            "the identity; pass phi_x without B1, and before phi_u"
        )
