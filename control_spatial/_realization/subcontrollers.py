"""One ordinary state-space controller for each site, and all of them assembled."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import overload

import control as ct

from .._arguments import positive
from .._circuits.deployment import Deployment
from .._circuits.links import Link, delay_line, every_site, links_into
from .._circuits.sampling import Sampled
from .._spaces.space import Space
from .._storage import Result, State
from .._systems.conversion import System, as_system
from .._types import SiteLike, Timebase
from .export.files import export


class StructuredRealization(Result[Deployment], Sequence[ct.StateSpace]):
    """A lazy sequence of subcontrollers, as `structured_realization` returns it.

    Item n is a `control.StateSpace` that reads the plant's state labels of site n and writes
    its input labels; under output feedback it reads the output labels. Its other signals are the
    messages that `wiring` lists. A site is a flat index,
    a tuple of coordinates or the name of a NetworkX node.

    See Also
    --------
    structured_realization, check_realization

    Examples
    --------
    >>> design = cs.localized_lqr(cs.models.consensus(9), cs.laplacian(), 1, band=1)
    >>> agents = cs.structured_realization(design)
    >>> len(agents), agents[4].nstates
    (9, 2)
    >>> agents[4].input_labels, agents[4].output_labels
    (['x4[0]', 'msg5[0]', 'msg3[0]'], ['u4[0]', 'msg4[0]'])
    """

    @property
    def controller(self) -> System:
        """All subcontrollers as one system from x to u, whose matrices keep the band."""
        return as_system(self._record.controller)

    def sample(self, Ts: float) -> "StructuredRealization":
        """Return discrete-time subcontrollers that keep the band.

        Each is sampled on its own, holding its measurement and its messages over a period.
        Sampling the assembled controller would couple every pair of sites.

        Parameters
        ----------
        Ts : float
            The sampling period. `check_realization` tells whether it is short enough.
        """
        if self._dt:
            raise ValueError(
                "the subcontrollers are already in discrete time; use them as they are"
            )
        sampled = Sampled(self._record.subcontrollers, positive(Ts, "Ts"))
        return StructuredRealization(replace(self._record, subcontrollers=sampled))

    def __len__(self) -> int:
        self._space.require_finite("a list of all subcontrollers")
        return self._space.count

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[ct.StateSpace]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        timing = f", dt={self._dt}" if self._dt else ""
        return f"<StructuredRealization: a subcontroller for each site of {self._space}{timing}>"

    @overload
    def __getitem__(self, site: int) -> ct.StateSpace: ...

    @overload
    def __getitem__(self, site: slice) -> list[ct.StateSpace]: ...

    @overload
    def __getitem__(self, site: SiteLike) -> ct.StateSpace: ...

    def __getitem__(self, site: SiteLike | slice) -> ct.StateSpace | list[ct.StateSpace]:
        if not isinstance(site, slice):
            return self._record.subcontrollers.at(self._space.locate(site)).state_space(self._dt)
        if not self._space.finite and site.start is not None and site.stop is not None:
            return [self[each] for each in range(site.start, site.stop, site.step or 1)]
        return [self[each] for each in range(len(self))[site]]

    def __getstate__(self) -> State:
        built = replace(self._record, subcontrollers=self._record.subcontrollers.circuit)
        return Result(built).__getstate__()

    @property
    def _space(self) -> Space:
        return self._record.subcontrollers.measured.space

    @property
    def _dt(self) -> Timebase:
        return self._record.subcontrollers.dt

    @property
    def wiring(self) -> list[Link]:
        """One `Link` for each sender and receiver; on an infinite lattice, those into site 0."""
        return links_into(every_site(self._record.subcontrollers))

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the subcontrollers and their wiring to a file, with every number exact.

        Parameters
        ----------
        path : str or path
            Its suffix chooses JSON (``.json``), MATLAB (``.mat``) or C99 (``.c``), which needs
            discrete time. If the export fails, an existing file stays as it was.
        """
        export(self._record.subcontrollers, path)

    @property
    def links(self) -> list[ct.StateSpace]:
        """The delays, as systems to wire beside the subcontrollers; empty without delay."""
        return [delay_line(link, self._dt) for link in self.wiring if link.delay]
