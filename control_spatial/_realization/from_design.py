"""From a design, or from any pair of closed loops, to subcontrollers."""

from typing import Literal

import control as ct
import numpy as np
from scipy import sparse

from .._arguments import positive, shared_timebase
from .._circuits.circuit import Subcontrollers
from .._circuits.deployment import Deployment, Design, Style
from .._circuits.forms.column import column_form
from .._circuits.forms.row import RowForm
from .._errors import warn
from .._spaces import algebra
from .._spaces.lattices.column import find_column
from .._spaces.lattices.lattice import Lattice
from .._spaces.operators import Quadruple, peak, row_sums
from .._spaces.signals import Signals
from .._storage import Lazy, record_of
from .._systems.conversion import as_model
from .._systems.given import Shape, read_stable
from .._systems.model import Model
from .._types import Timebase
from .._windows.closed_loops import ClosedLoops, LatticeLoops, SparseLoops, WindowLoops
from .subcontrollers import StructuredRealization

# The row form warns if a site may need this many states, and so many times the column form's.
_LARGE_ROW, _TIMES_LARGER = 150, 5


def structured_realization(
    design: Design | ct.LTI | None = None,
    phi_u: ct.LTI | None = None,
    *,
    p: float = 1,
    phi_x: ct.LTI | None = None,
    form: Literal["row", "column"] = "row",
    progress: bool = False,
) -> StructuredRealization:
    """Realize a controller as one subcontroller for each site.

    Call it as ``structured_realization(design)`` or ``structured_realization(phi_x, phi_u)``.

    Parameters
    ----------
    design : design or LTI system
        Any design of this package, or the closed loop `phi_x`.
    phi_u : BandedTF, NetworkSystem or LTI system, optional
        The closed loop to the inputs. The pair must satisfy ``(sI - A) phi_x - B phi_u = I``
        for the plant; `check_realization` confirms the result. The labels of their outputs
        name the plant's states and inputs.
    p : float, optional
        The row form's rate, best near the loop's bandwidth. It changes the states and not the
        transfer function. In discrete time z stands for ``s + p``.
    phi_x : optional
        The first argument by its other name.
    form : {"row", "column"}, optional
        Both give the same controller. In the row form a site sends one message to all its
        neighbours. In the column form it sends two rounds to each, and is far smaller and quicker
        to build where the sites differ. A banded gain has only one form.
    progress : bool, optional
        Show a progress bar while all sites are built, which needs tqdm.

    Returns
    -------
    StructuredRealization

    See Also
    --------
    check_realization, spatial_response

    Examples
    --------
    >>> plant = cs.models.consensus(5)
    >>> agents = cs.structured_realization(cs.localized_lqr(plant, cs.laplacian(), 1, band=1))
    >>> K = ct.interconnect(list(agents), inplist=plant.state_labels, outlist=plant.input_labels)
    >>> bool(ct.feedback(plant, K, sign=1).poles().real.max() < 0)
    True
    """
    if not isinstance(form, str) or form not in ("row", "column"):
        raise ValueError(f"form is {form!r}; pass 'row' or 'column'")
    style = Style(form, positive(p, "p"), bool(progress))
    if design is not None and phi_x is not None:
        raise TypeError("design and phi_x were both given; pass a design, or phi_x and phi_u")
    design = phi_x if design is None else design
    if isinstance(design, Design):
        if phi_u is not None:
            raise TypeError("phi_u was given beside a design; pass the design alone, and p by name")
        return StructuredRealization(record_of(design).deployment(style))
    if phi_u is None:
        raise TypeError(
            "design is no LocalizedDesign or other design; pass one, or both closed loops phi_x, "
            "phi_u"
        )
    loops = _read_loops(as_model(design, "phi_x"), as_model(phi_u, "phi_u"))
    return StructuredRealization(
        Deployment(realize_loops(loops, style), None, model_dt=loops.dt or 0)
    )


def _read_loops(phi_x: Model, phi_u: Model) -> ClosedLoops:
    dt = shared_timebase(phi_x.dt, phi_u.dt, "phi_x and phi_u")
    states = _labels(phi_x, "x")
    inputs = _labels(phi_u, "u")
    space = states.space
    first = read_stable(phi_x, "phi_x", Shape(states, states, dt)).wrapped(space)
    second = read_stable(phi_u, "phi_u", Shape(inputs, states, dt)).wrapped(space)
    inputs = Signals(space, inputs.layout, inputs.prefix, inputs.names)
    _require_unit_start(first, states)
    return loops_of(states, inputs, dt, first, second)


def loops_of(
    states: Signals, inputs: Signals, dt: Timebase, first: Quadruple, second: Quadruple
) -> ClosedLoops:
    """Join the operators of phi_x and phi_u."""
    space = states.space
    both = algebra.stacked(space, first, second)
    if not isinstance(space, Lattice):
        return SparseLoops(states, inputs, dt, None, Quadruple(*map(sparse.csr_array, both)))
    column = find_column(both, space)
    if column is None:
        raise ValueError(
            "phi_x or phi_u has no finite band, so no site could do with its neighbours' "
            "messages; take both from localized_lqr, or from a parameterization whose "
            "has_finite_band is true"
        )
    return LatticeLoops(states, inputs, dt, None, Lazy(lambda: column))


def _labels(loop: Model, prefix: str) -> Signals:
    """Return the loop's outputs, with the plant's usual labels in place of the default ones."""
    outputs = loop.outputs
    generic = outputs.names in (None, tuple(f"y[{k}]" for k in range(outputs.size)))
    if not generic or outputs.prefix != "y":
        return outputs
    if outputs.names is None:
        return outputs.called(prefix)
    return outputs.labelled([f"{prefix}[{k}]" for k in range(outputs.size)], None, "outputs")


def _require_unit_start(phi_x: Quadruple, states: Signals) -> None:
    _, B, C, _ = phi_x
    error = C @ B - states.space.identity(states.size)
    sizes = np.maximum(row_sums(C) * max(peak(B), 1e-300), 1.0)
    if peak(states.space.diagonal(1 / sizes) @ error) > 1e-7:
        raise ValueError(
            "phi_x is no closed loop from the states to the states, as s phi_x does not tend to "
            "the identity; pass phi_x without B1, and before phi_u"
        )


def realize_loops(loops: ClosedLoops, style: Style) -> Subcontrollers:
    if style.form == "column":
        return column_form(loops, style.progress)
    if isinstance(loops, WindowLoops):
        _warn_of_large_rows(loops)
    form = RowForm(loops, style.p, style.progress)
    return form.circuit if style.progress else form


def as_deployment(value: object, name: str) -> Deployment:
    if isinstance(value, Design):
        return record_of(value).deployment(Style())
    if not isinstance(value, StructuredRealization):
        raise TypeError(
            f"{name} is a {type(value).__name__}; pass a design, or what structured_realization "
            "returns"
        )
    return record_of(value)


def _warn_of_large_rows(loops: WindowLoops) -> None:
    """A row holds the states of every window that it lies in, before its reduction."""
    count = loops.states.space.count
    column = 0
    rows = np.zeros(count, dtype=int)
    for stack in loops.columns():
        sites = np.sort(loops.both.layout[stack.members.rows], axis=1)
        np.add.at(rows, sites[np.diff(sites, prepend=-1) != 0], stack.A.shape[-1])
        column += len(stack.cells) * (stack.A.shape[-1] - stack.B.shape[-1])
    if rows.max() > _LARGE_ROW and rows.sum() > _TIMES_LARGER * column:
        warn(
            f"the row form may need up to {rows.sum():,} states, and {rows.max():,} at one site, "
            f"where the column form has {column:,} in all; use structured_realization(design, "
            "form='column')"
        )
