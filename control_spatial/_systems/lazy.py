"""A `control.StateSpace` whose flat matrices and labels are built only when asked for."""

import html
from typing import Any, TypeVar

import control as ct

from .._arguments import Timebase, shared_timebase, timebase
from .._limits import require_dense
from .._numerics.stacks import Array
from .lattice import Lattice
from .operators import Operators, flatten
from .signals import Signals, Space, SystemSignals, restore_signals, store_signals

KINDS = ("state", "input", "output")
_Self = TypeVar("_Self", bound="LazyStateSpace")


def _matrix(name: str) -> Any:
    def get(self: "LazyStateSpace") -> Array:
        if name not in self._matrices:
            self._require_flat(f"the flat matrix {name}")
            matrix = flatten(getattr(self._operators, name), self._space).toarray()
            matrix.flags.writeable = False
            self._matrices[name] = matrix
        return self._matrices[name].view()

    def refuse(self: "LazyStateSpace", value: Any) -> None:
        raise AttributeError(
            f"{name} is built from the system's operators and cannot be set; build a new "
            "system, or edit the flat copy ct.ss(sys)"
        )

    return property(get, refuse, doc=f"The flat matrix {name}: built on demand, and read-only.")


def _count(kind: str) -> Any:
    def check(self: "LazyStateSpace", value: int | None) -> None:
        self._signals[kind].labelled(value, None, f"{kind}s")

    return property(lambda self: self._signals[kind].count, check)


def _index(kind: str) -> Any:
    def rename(self: "LazyStateSpace", index: dict[str, int]) -> None:
        self._rename({f"{kind}s": list(index) or None})

    return property(lambda self: self._signals[kind].index, rename)


class LazyStateSpace(ct.StateSpace):
    """Four operators on a lattice or a graph, and the signals that they connect."""

    A, B, C, D = map(_matrix, "ABCD")
    nstates, ninputs, noutputs = map(_count, KINDS)
    state_index, input_index, output_index = map(_index, KINDS)

    def _setup(
        self,
        operators: Operators,
        signals: SystemSignals,
        dt: Timebase,
        keywords: dict[str, Any],
    ) -> None:
        self._space: Space = signals[0].space
        self._operators = operators
        self._signals = dict(zip(KINDS, signals, strict=True))
        self._matrices: dict[str, Array] = {}
        # StateSpace's own constructor would build the flat matrices.
        ct.NonlinearIOSystem.__init__(
            self,
            lambda t, x, u, params: self.dynamics(t, x, u),
            lambda t, x, u, params: self.output(t, x, u),
            name=keywords.pop("name", None),
            dt=timebase(dt),
        )
        self._rename(keywords)

    @classmethod
    def _build(
        cls: type[_Self],
        operators: Operators,
        signals: SystemSignals,
        dt: Timebase,
        **keywords: Any,
    ) -> _Self:
        """Build a system from parts that are already checked."""
        system = cls.__new__(cls)
        system._setup(operators, signals, dt, keywords)
        return system

    @property
    def _states(self) -> Signals:
        return self._signals["state"]

    @property
    def _inputs(self) -> Signals:
        return self._signals["input"]

    @property
    def _outputs(self) -> Signals:
        return self._signals["output"]

    @property
    def _all_signals(self) -> SystemSignals:
        return self._states, self._inputs, self._outputs

    @property
    def _wrapped(self) -> Operators:
        return self._operators.wrapped(self._space)

    @property
    def _discrete(self) -> bool:
        return bool(self.dt)

    def _snapshot(self: _Self) -> _Self:
        """Return a copy that later renaming of this system leaves alone."""
        return self._build(self._operators, self._all_signals, self.dt, name=self.name)

    def _rename(self, keywords: dict[str, Any]) -> None:
        signals = {
            kind: self._signals[kind].labelled(
                keywords.pop(f"{kind}s", keywords.pop(kind, None)),
                keywords.pop(f"{kind}_prefix", None),
                f"{kind}s",
            )
            for kind in KINDS
        }
        if keywords:
            raise TypeError(f"unrecognized keywords: {sorted(keywords)}; check their spelling")
        self._signals = signals

    def _require_flat(self, subject: str) -> None:
        self._space.require_finite(subject)
        smaller = ", or take fewer sites with .with_sites(N)" * isinstance(self._space, Lattice)
        size = max(signals.count for signals in self._all_signals)
        require_dense(size, subject, f"work with .operators{smaller}")

    def _flat(self) -> ct.StateSpace:
        self._require_flat("an operation that loses the spatial structure")
        return ct.StateSpace(self)

    def update_names(self, **kwargs: Any) -> None:
        """Change the name, the labels or their prefixes, with the constructor's keywords."""
        name = kwargs.pop("name", self.name)
        self._rename(kwargs)
        self.name: str = name

    def issiso(self) -> bool:
        """Say whether the flat system has one input and one output."""
        return self._space.finite and self.ninputs == self.noutputs == 1

    def __repr__(self) -> str:
        sizes = ", ".join(f"{self._signals[k].size:,} {k}s" for k in KINDS)
        each = " per site" * isinstance(self._space, Lattice)
        timing = "" if self.dt == 0 else f", dt={self.dt}"
        return f"<{type(self).__name__} {self.name} on {self._space}: {sizes}{each}{timing}>"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": 1,
            "operators": tuple(self._operators),
            "signals": store_signals(self._all_signals),
            "dt": self.dt,
            "name": self.name,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        states, inputs, outputs = restore_signals(state["signals"])
        operators = Operators(*state["operators"])
        self._setup(operators, (states, inputs, outputs), state["dt"], {"name": state["name"]})


def default_timebase(keywords: dict[str, Any], operators: Operators) -> Timebase:
    """Take ``dt`` out of the keywords, with python-control's default."""
    default = ct.config.defaults["control.default_dt"] if operators.A.shape[0] else None
    return keywords.pop("dt", default)


def read_timebase(keywords: dict[str, Any], inherited: Timebase) -> Timebase:
    """Take ``dt`` out of the keywords; it must agree with that of the systems given."""
    return shared_timebase(timebase(keywords.pop("dt", None)), inherited, "dt and the system")
