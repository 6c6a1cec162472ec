"""Progress bars, which are optional."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

_Item = TypeVar("_Item")


def progress_bar(total: int, unit: str) -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm; install it, or leave progress out") from None
    return tqdm(total=total, unit=unit)


def tracked(items: Sequence[_Item], shown: bool, unit: str) -> Iterator[_Item]:
    if not shown:
        yield from items
        return
    with progress_bar(len(items), unit) as bar:
        for item in items:
            yield item
            bar.update()
