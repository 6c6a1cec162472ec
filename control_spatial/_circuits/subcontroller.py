"""One site's controller, as a record with named ports."""

from collections.abc import Mapping
from typing import NamedTuple

import control as ct
import numpy as np

from .._numerics.arrays.stacks import Matrices
from .._spaces.lattices.grid import Site
from .._spaces.signals import site_tag
from .._types import Timebase


class Port(NamedTuple):
    """A message that a site reads: its label at the `sender`, and after the link."""

    sender: Site
    sent_as: str
    label: str
    delay: int


class Subcontroller(NamedTuple):
    """`system` maps (`measured`, `received`) to (`controls`, `sent`)."""

    site: Site
    system: Matrices
    measured: list[str]
    received: list[Port]
    controls: list[str]
    sent: list[str]

    @property
    def name(self) -> str:
        return f"K{site_tag(self.site)}"

    @property
    def inputs(self) -> list[str]:
        return self.measured + [port.label for port in self.received]

    @property
    def outputs(self) -> list[str]:
        return self.controls + self.sent

    def state_space(self, dt: Timebase) -> ct.StateSpace:
        memory = [f"xi{site_tag(self.site)}[{k}]" for k in range(len(self.system.A))]
        labels = {"inputs": self.inputs, "outputs": self.outputs, "states": memory}
        return labelled_system(self.system, dt, self.name, labels)


def read_port(
    name: str, rank: int, sender: Site, receiver: Site, delay: int, addressed: bool
) -> Port:
    """Name a message. One that is `addressed` has a single receiver, which its label names."""
    stem = f"{name}{site_tag(sender)}"
    to = f"to{site_tag(receiver)}"
    sent_as = f"{stem}{to * addressed}[{rank}]"
    return Port(sender, sent_as, f"{stem}{to}late[{rank}]" if delay else sent_as, delay)


def labelled_system(
    system: Matrices, dt: Timebase, name: str, labels: Mapping[str, list[str]]
) -> ct.StateSpace:
    """Return a python-control system, even one without inputs or outputs."""
    if labels["inputs"] and labels["outputs"]:
        return ct.StateSpace(*system, dt, name=name, remove_useless_states=False, **labels)
    # The constructor misreads empty matrices, as at a site that nothing disturbs.
    idle = ct.StateSpace([], [], [], [], dt, name=name)
    idle.set_inputs(labels["inputs"])
    idle.set_outputs(labels["outputs"])
    idle.set_states(len(system.A))
    idle.A, idle.B, idle.C, idle.D = (np.array(matrix) for matrix in system)
    return idle
