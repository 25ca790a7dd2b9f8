"""Nested records as the named arrays of a checkpoint, and back again by their annotations."""

from dataclasses import is_dataclass
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from scipy import sparse

Record = TypeVar("Record")
Arrays = dict[str, np.ndarray]

_SPARSE_PARTS = ("data", "indices", "indptr", "shape")


def to_arrays(name: str, value: object) -> Arrays:
    """The arrays in a value, each named by its path. None has none."""
    if value is None:
        return {}
    if isinstance(value, sparse.csr_array):
        parts = {part: np.asarray(getattr(value, part)) for part in _SPARSE_PARTS}
    elif is_dataclass(value) or hasattr(value, "_fields"):
        parts = {field: getattr(value, field) for field in get_type_hints(type(value))}
    elif isinstance(value, list | tuple):
        parts = {"length": np.array(len(value))} | {str(i): x for i, x in enumerate(value)}
    else:
        return {name: np.asarray(value)}
    arrays: Arrays = {}
    for part, content in parts.items():
        arrays |= to_arrays(f"{name}/{part}", content)
    return arrays


def from_arrays(name: str, kind: type[Record], arrays: Arrays) -> Record:
    """The value of this type that `to_arrays` was given."""
    return _read(name, kind, arrays)


def holds(name: str, arrays: Arrays) -> bool:
    return any(key == name or key.startswith(f"{name}/") for key in arrays)


def _read(name: str, kind: Any, arrays: Arrays) -> Any:
    origin = get_origin(kind)
    if origin is UnionType:
        (kind,) = set(get_args(kind)) - {NoneType}
        return _read(name, kind, arrays) if holds(name, arrays) else None
    if origin in (list, tuple):
        positions = range(arrays[f"{name}/length"])
        return origin(_read(f"{name}/{i}", get_args(kind)[0], arrays) for i in positions)
    if kind is np.ndarray:
        return arrays[name]
    if kind is sparse.csr_array:
        *entries, shape = (arrays[f"{name}/{part}"] for part in _SPARSE_PARTS)
        return sparse.csr_array(tuple(entries), tuple(shape))
    if kind in (bool, int, float, str):
        return kind(arrays[name])
    fields = get_type_hints(kind).items()
    return kind(**{field: _read(f"{name}/{field}", own, arrays) for field, own in fields})
