"""A writer for the MAT-file format, level 5, for numbers, text, cells and structs.

SciPy's `savemat` writes text as UTF-8 with its length in characters, which Octave cuts short.
MATLAB, Octave and SciPy all read UTF-16.
"""

import struct
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

# The format's codes for data types, and for classes of arrays.
_INT8, _INT32, _UINT32, _DOUBLE, _INT64, _MATRIX, _UTF8, _UTF16, _UTF32 = (
    1,
    5,
    6,
    9,
    12,
    14,
    16,
    17,
    18,
)
_CELLS, _STRUCTS, _CHARACTERS, _DOUBLES, _INTEGERS = 1, 2, 4, 6, 14
_FIELD_NAME_BYTES = 32


class Records(NamedTuple):
    """A row of structs."""

    names: list[str]
    rows: list[list[object]]


def mat_file(variables: Mapping[str, object]) -> bytes:
    header = b"MATLAB 5.0 MAT-file, written by control_spatial".ljust(116) + bytes(8) + b"\0\1IM"
    return header + b"".join(_array(value, name) for name, value in variables.items())


def _array(value: object, name: str = "") -> bytes:
    """Write text, records, a tuple as a row of cells, or an array of numbers."""
    if isinstance(value, str):
        kind, shape, data = _CHARACTERS, _row(len(value)), _text(value)
    elif isinstance(value, Records):
        names = b"".join(each.encode().ljust(_FIELD_NAME_BYTES, b"\0") for each in value.names)
        data = _element(_INT32, struct.pack("<i", _FIELD_NAME_BYTES)) + _element(_INT8, names)
        data += b"".join(_array(item) for row in value.rows for item in row)
        kind, shape = _STRUCTS, _row(len(value.rows))
    elif isinstance(value, tuple):
        kind, shape, data = _CELLS, _row(len(value)), b"".join(map(_array, value))
    else:
        numbers = np.asarray(value)
        whole = numbers.dtype.kind == "i"
        kind = _INTEGERS if whole else _DOUBLES
        shape = numbers.shape if numbers.ndim == 2 else _row(numbers.size)
        values = numbers.astype("<i8" if whole else "<f8").tobytes(order="F")
        data = _element(_INT64 if whole else _DOUBLE, values)
    flags = _element(_UINT32, struct.pack("<II", kind, 0))
    sizes = _element(_INT32, struct.pack("<ii", *shape))
    return _element(_MATRIX, flags + sizes + _element(_INT8, name.encode()) + data)


def _text(text: str) -> bytes:
    """Take the narrowest encoding with one unit for each character, on whose length all agree."""
    widest = max(map(ord, text), default=0)
    if widest < 2**7:
        return _element(_UTF8, text.encode())
    if widest < 2**16:
        return _element(_UTF16, text.encode("utf-16-le", "surrogatepass"))
    return _element(_UTF32, text.encode("utf-32-le", "surrogatepass"))


def _row(length: int) -> tuple[int, int]:
    return min(length, 1), length


def _element(kind: int, data: bytes) -> bytes:
    """Tag some data, and pad them to eight bytes. Up to four bytes share those with their tag."""
    if 0 < len(data) <= 4:
        return struct.pack("<HH", kind, len(data)) + data.ljust(4, b"\0")
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)
