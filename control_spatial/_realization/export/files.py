"""Write subcontrollers to a file. An existing one is replaced only by a complete one."""

import io
import json
import os
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np
from scipy.io import savemat

from ..._circuits.circuit import Subcontrollers
from ..._circuits.links import Link, every_site, links_into
from ..._storage import State
from .c_source import c_source


def export(subcontrollers: Subcontrollers, path: str | os.PathLike[str]) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}; pass the name of a file")
    target = Path(path)
    writers = {".json": _as_json, ".mat": _as_mat, ".c": partial(c_source, stem=target.stem)}
    if target.suffix.lower() not in writers:
        raise ValueError(f"path ends in {target.suffix!r}; end it in .json, .mat or .c")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"path lies in {str(target.parent)!r}, which is no folder; create it"
        )
    write = cast(Callable[[Subcontrollers], bytes], writers[target.suffix.lower()])
    content = write(subcontrollers)
    target = target.resolve()
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder) / "draft"
        draft.write_bytes(content)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def _contents(subcontrollers: Subcontrollers) -> State:
    space = subcontrollers.measured.space
    sites = every_site(subcontrollers)
    wiring = [link._asdict() for link in links_into(sites)]
    for row in () if space.finite else wiring:
        row["offset"] = np.subtract(row["receiver"], row["sender"]).tolist()
    entries = [
        {
            "name": own.name,
            **own.system._asdict(),
            "inputs": tuple(own.inputs),
            "outputs": tuple(own.outputs),
        }
        for own in sites
    ]
    for entry, node in zip(entries, getattr(space, "nodes", None) or (), strict=False):
        entry["node"] = str(node)
    return {"format": 1, "dt": subcontrollers.dt or 0, "wiring": wiring, "sites": entries}


def _as_json(subcontrollers: Subcontrollers) -> bytes:
    return json.dumps(
        _contents(subcontrollers), default=np.ndarray.tolist, allow_nan=False
    ).encode()


def _as_mat(subcontrollers: Subcontrollers) -> bytes:
    contents = _contents(subcontrollers)
    buffer = io.BytesIO()
    for key, names in (("sites", ()), ("wiring", Link._fields)):
        rows = contents[key]
        table = np.empty(len(rows), dtype=[(name, object) for name in (rows[0] if rows else names)])
        for place, row in enumerate(rows):
            for name, value in row.items():
                # A cell array keeps each label as it is, where a character matrix would pad it.
                labels = name in ("inputs", "outputs", "signals", "received")
                table[name][place] = np.array(value, dtype=object) if labels else value
        contents[key] = table
    savemat(buffer, contents)
    return buffer.getvalue()
