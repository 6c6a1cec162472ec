"""The text that a result prints."""

from .._errors import counted
from .._problem.locality import Delay
from .._systems.model import Model


def summary(kind: str, plant: Model, **facts: object) -> str:
    """List the facts that are not None, under the plant's size."""
    size = f"{counted(plant.states.size, 'state')} and {counted(plant.inputs.size, 'input')}"
    size += plant.space.per_site
    lines = [
        f"  {name + ':':6} {fact}"
        for name, fact in {"plant": size, **facts}.items()
        if fact is not None
    ]
    return "\n".join([f"{kind} on {plant.describe()}", *lines])


def describe_delay(delay: Delay | None) -> str | None:
    if delay is None:
        return None
    return f"{delay.periods:g} periods per hop" if isinstance(delay.periods, float) else "by link"
