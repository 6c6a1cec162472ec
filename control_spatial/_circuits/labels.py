"""Check the labels of all subcontrollers together, since labels are what wires them."""

import re
from collections import defaultdict
from contextlib import suppress
from functools import cached_property

from .._spaces.lattices.grid import Site
from .._spaces.signals import Signals
from .deployment import Deployment
from .inlets import EXCESS

# Labels that come from a prefix are compared on so many sites, which shows any pattern in them.
_SAMPLED_SITES = 120
# The default prefixes, whose labels cannot be confused.
_OWN_PREFIXES = ("x", "y", "u", "xd", "yd", "ud", "command")
_MESSAGE = re.compile(r"[a-z]+([\d_-]+)(?:to([\d_-]+))?(?:late)?(?:\[\d+\])?")
_INDEXED = re.compile(r"([\w$]+)\[\d+\]")
# What python-control reads as something else, where a label is wanted.
_MISREAD = {
    r".*\..*": "has a '.', which python-control cannot wire",
    r"-.*": "starts with '-', which python-control reads as a sign",
    r"[\w$]+\[\d*:\d*\]": "is a range of signals to python-control",
    r"(K|limit)\d+(_\d+)*": "is also the name of a system, which python-control takes for it",
}


class Labels:
    """The labels of the signals that enter and leave a realization, each with its site."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        running = deployment.running
        inlets = [signals for name, signals in deployment.inlets.items() if name != EXCESS]
        commands = [running.controls.called("command")] if deployment.limits else []
        entering = [running.measured, *inlets]
        leaving = [running.controls, *commands]
        plain = all(s.names is None and s.prefix in _OWN_PREFIXES for s in entering + leaving)
        if plain and len({s.prefix for s in entering + leaving}) == len(entering + leaving):
            entering = leaving = []
        # A fault in a prefix is one of every site.
        self._by_prefix = all(signals.names is None for signals in entering + leaving)
        self._entering = [pair for signals in entering for pair in _listed(signals)]
        self._leaving = [pair for signals in leaving for pair in _listed(signals)]

    def require(self, wired: bool, site: Site | None = None) -> None:
        """Refuse labels that are ambiguous, and if `wired` those that python-control misreads.

        One `site` is refused only if it has a part in the fault. Wiring them all takes every site.
        """
        for sites, fault in self._clashes + (self._misreadings if wired else []):
            if site is None or site in sites or self._by_prefix:
                raise ValueError(f"{fault}; rename it with sys.update_names(...) before the design")

    @cached_property
    def _clashes(self) -> list[tuple[set[Site], str]]:
        """The labels that no reader could tell apart, with the sites that have them."""
        uses = defaultdict(list)
        for label, site in self._entering + self._leaving:
            uses[label].append(site)
        faults = []
        for label, sites in uses.items():
            if len(sites) > 1 or label in self._messages_like(label):
                faults.append((set(sites), f"the label {label!r} would name two signals"))
                if self._by_prefix:
                    break
        return faults

    @cached_property
    def _misreadings(self) -> list[tuple[set[Site], str]]:
        """The labels with which `control.interconnect` would join the wrong signals."""
        faults = []
        for signals in (self._entering, self._leaving):
            families = defaultdict(set)
            for label, site in signals:
                if match := _INDEXED.fullmatch(label):
                    families[match[1]].add(site)
            for label, site in signals:
                for form, cause in _MISREAD.items():
                    if re.fullmatch(form, label, re.DOTALL):
                        faults.append(({site}, f"the plant's label {label!r} {cause}"))
                family = families.get(label, set())
                if family - {site} or f"{label}[0]" in self._messages_like(label):
                    cause = f"also stands for every {label + '[k]'!r} in python-control"
                    faults.append((family | {site}, f"the label {label!r} {cause}"))
        return faults

    def _messages_like(self, label: str) -> set[str]:
        """Return the labels of the messages at the sites that this label seems to name."""
        match = _MESSAGE.fullmatch(label)
        if not match or not label.startswith(self._deployment.running.message_names):
            return set()
        running = self._deployment.running
        found = set()
        for tag in filter(None, match.groups()):
            with suppress(ValueError, IndexError):
                own = running.at(running.measured.space.locate(list(map(int, tag.split("_")))))
                found |= {*own.sent, *(port.label for port in own.received)}
        return found


def _listed(signals: Signals) -> list[tuple[str, Site]]:
    space = signals.space
    if signals.names is not None or not space.invariant:
        return list(zip(signals.index, signals.sites.tolist(), strict=True))
    count = int(min(space.count, _SAMPLED_SITES))
    sites = [k if space.finite or space.ndim == 1 else (k,) * space.ndim for k in range(count)]
    return [(label, site) for site in sites for label in signals.labels_at(site)]
