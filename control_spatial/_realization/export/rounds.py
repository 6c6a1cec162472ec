"""The order in which the messages of one period are computed and sent."""

from typing import NamedTuple, cast

import numpy as np

from ..._circuits.subcontroller import Port, Subcontroller
from ..._numerics.arrays.stacks import Array
from .bundle import Bundle


class Wire(NamedTuple):
    """Output `output` of site `sender` is input `input` of `receiver`, `delay` periods later."""

    sender: int
    output: int
    receiver: int
    input: int
    round: int
    delay: int


class Schedule:
    """Each output goes in the first round by which all that it depends on has arrived.

    Rounds are the same whichever sites are exported, so that their files work together.
    """

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        space = bundle.space
        origin = space.locate((0,) * space.ndim) if space.invariant else 0
        cells = [bundle.at(origin)] if space.invariant else list(map(bundle.at, range(space.count)))
        heard = [[self._source(port) for port in own.received] for own in cells]
        self._rounds = [np.zeros(len(own.outputs), dtype=int) for own in cells]
        while True:
            later = list(map(self._earliest, cells, heard))
            if all(map(np.array_equal, later, self._rounds)):
                break
            self._rounds = later
        messages = (each[len(own.controls) :] for own, each in zip(cells, later, strict=True))
        self.count = 1 + max(int(each.max(initial=0)) for each in messages)

    def rounds(self, own: Subcontroller) -> Array:
        """Return the round of each output. A control may have to wait until after the last."""
        return self._rounds[self._bundle.space.cell(own.site)]

    def wires(self) -> list[Wire]:
        """List the messages to and from the exported sites. On an infinite lattice all are 0."""
        finite = self._bundle.space.finite
        wires = []
        for own in self._bundle.receivers:
            for k, port in enumerate(own.received):
                if self._bundle.includes(port.sender, own.site):
                    cell, output, delay = self._source(port)
                    sender, receiver = (
                        cast(int, end) if finite else 0 for end in (port.sender, own.site)
                    )
                    when = int(self._rounds[cell][output])
                    wires.append(Wire(sender, output, receiver, len(own.measured) + k, when, delay))
        return wires

    def _source(self, port: Port) -> tuple[int, int, int]:
        sender = self._bundle.at(port.sender)
        output = len(sender.controls) + sender.sent.index(port.sent_as)
        return self._bundle.space.cell(port.sender), output, port.delay

    def _earliest(self, own: Subcontroller, heard: list[tuple[int, int, int]]) -> Array:
        known = np.zeros(len(own.inputs), dtype=int)
        first = len(own.measured)
        known[first:] = [0 if late else self._rounds[cell][out] + 1 for cell, out, late in heard]
        reads = own.system.D != 0
        if self._bundle.deployment.limits:
            # A site limits all its commands at once, and then knows what it applied.
            count = len(own.controls)
            known[first - count : first] = (reads[:count] * known).max(initial=0)
        return (reads * known).max(axis=1, initial=0)
