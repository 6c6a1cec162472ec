"""The messages between subcontrollers, and their delays."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import control as ct
import numpy as np

from .._limits import LISTED_SITES
from .._numerics.arrays.stacks import Matrices
from .._problem.locality import read_delay
from .._spaces.lattices.grid import Site
from .._spaces.signals import site_tag
from .._spaces.space import Operator
from .._types import Timebase
from .circuit import Subcontrollers
from .deployment import Deployment
from .subcontroller import Port, Subcontroller, labelled_system


class Link(NamedTuple):
    """One row of `StructuredRealization.wiring`: the signals that one site sends to another.

    Attributes
    ----------
    sender, receiver : int or tuple of int
        The two sites.
    signals : tuple of str
        The labels among the sender's outputs.
    delay : int
        The sampling periods that the signals take.
    received : tuple of str
        The labels among the receiver's inputs. They differ from `signals` only under a delay.

    See Also
    --------
    StructuredRealization.export

    Examples
    --------
    >>> design = cs.localized_lqr(cs.models.consensus(9), cs.laplacian(), 1, band=1)
    >>> cs.structured_realization(design).wiring[0]
    Link(sender=1, receiver=0, signals=('msg1[0]',), delay=0, received=('msg1[0]',))
    """

    sender: Site
    receiver: Site
    signals: tuple[str, ...]
    delay: int
    received: tuple[str, ...]


def every_site(subcontrollers: Subcontrollers) -> list[Subcontroller]:
    """Return all the subcontrollers, or on an infinite lattice the one at the origin."""
    space = subcontrollers.measured.space
    if not space.finite:
        return [subcontrollers.at(space.locate((0,) * space.ndim))]
    if space.count > LISTED_SITES:
        raise ValueError(
            f"the subcontrollers live on {space}, and at most {LISTED_SITES:,} are listed; design "
            "on the infinite lattice, whose one subcontroller serves every site"
        )
    return [subcontrollers.at(site) for site in range(space.count)]


def links_into(sites: Iterable[Subcontroller]) -> list[Link]:
    links = []
    for own in sites:
        ports: dict[tuple[Site, int], list[Port]] = defaultdict(list)
        for port in own.received:
            ports[port.sender, port.delay].append(port)
        for (sender, delay), group in ports.items():
            _, sent, received, _ = zip(*group, strict=True)
            links.append(Link(sender, own.site, sent, delay, received))
    return links


def delay_line(link: Link, dt: Timebase) -> ct.StateSpace:
    width = len(link.signals)
    order = len(link.signals) * link.delay
    system = Matrices(
        np.eye(order, k=-width),
        np.eye(order, width),
        np.eye(width, order, order - width),
        np.zeros((width, width)),
    )
    name = f"link{site_tag(link.sender)}to{site_tag(link.receiver)}by{link.delay}"
    return labelled_system(
        system, dt, name, {"inputs": list(link.signals), "outputs": list(link.received)}
    )


def slowed(deployment: Deployment, value: object) -> Deployment:
    """Make each message take at least the time that a user's delay gives it."""
    given = deployment.subcontrollers
    if (delay := read_delay(value, given.measured.space, given.dt)) is None:
        return deployment
    circuit = given.circuit
    space = given.measured.space
    remote = dict[int, Operator]()
    for planned, operator in circuit.remote:
        found = space.entries(operator)
        ends = circuit.rows.layout[found.rows], circuit.wire_signals.layout[found.columns]
        steps = np.maximum(planned, delay.steps(space, *ends, found.offsets))
        for late in np.unique(steps).tolist():
            piece = space.assemble(found.where(steps == late), operator.shape)
            remote[late] = remote[late] + piece if late in remote else piece
    return replace(deployment, subcontrollers=replace(circuit, remote=tuple(remote.items())))
