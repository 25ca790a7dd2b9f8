"""Walking through the fitted arguments of a model and those for new rows, part by part.

A *part* is an array, a column of a data frame, or any value that holds no others.
"""

from collections.abc import Callable, Mapping
from enum import Enum
import inspect
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.types import ModelArgs, ModelKwargs


class Absent(Enum):
    OMITTED = "omitted"


class Part(NamedTuple):
    name: str  # as the user would write it, such as `table['age']`
    old: Any
    new: Any  # `Absent.OMITTED` if the call for the new rows leaves it out

    @property
    def is_given(self) -> bool:
        return self.new is not None and self.new is not Absent.OMITTED


class Pairing:
    """The two calls of one model, with their arguments matched by name."""

    def __init__(
        self, fitted: Program, args: ModelArgs, kwargs: ModelKwargs, num_items: int
    ) -> None:
        self._fitted = fitted
        self._num_items = num_items
        self._signature = _signature(fitted)
        try:
            self._new = self._signature.bind_partial(*args, **kwargs).arguments
        except TypeError as error:
            raise ValueError(
                f"The arguments that are not options of `predict` do not fit the model: {error}. "
                "The options are `site`, `estimate`, `max_draws` and `key`."
            ) from None
        self.parts: list[Part] = []
        self.program(self._note)

    def _note(self, part: Part) -> Any:
        self.parts.append(part)
        return part.old

    def program(self, value_of: Callable[[Part], Any]) -> Program:
        """The model, called with `value_of(part)` in the place of each part."""
        call = self._signature.bind(*self._fitted.args, **(self._fitted.kwargs or {}))
        call.apply_defaults()
        for name, old in call.arguments.items():
            part = Part(name, old, self._new.get(name, Absent.OMITTED))
            call.arguments[name] = self._rebuilt(part, value_of)
        return Program(self._fitted.model, call.args, call.kwargs)

    def _rebuilt(self, whole: Part, value_of: Callable[[Part], Any]) -> Any:
        name, old, new = whole
        if _is_frame(old):
            olds, news = {column: old[column] for column in old.columns}, _columns(whole)
        elif type(old) is dict:
            olds, news = old, _entries(whole)
        elif self._holds_arguments(old):
            olds, news = dict(enumerate(old)), _members(whole)
        else:
            return value_of(whole)

        otherwise = Absent.OMITTED if whole.is_given else new
        inner = {}
        for key, value in olds.items():
            part = Part(f"{name}[{key!r}]", value, news.get(key, otherwise))
            inner[key] = self._rebuilt(part, value_of)
        if _is_frame(old) or type(old) is dict:
            return type(old)(inner)
        return getattr(old, "_make", type(old))(inner.values())

    def _holds_arguments(self, value: object) -> bool:
        """Whether it is a tuple or list of several things, rather than data with a row for each."""
        if not isinstance(value, tuple | list):
            return False
        has_arrays = any(np.ndim(entry) for entry in value if hasattr(entry, "shape"))
        is_record = hasattr(value, "_make") or not value
        return is_record or (has_arrays and (type(value) is tuple or len(value) != self._num_items))


def _signature(fitted: Program) -> inspect.Signature:
    """That of the function inside any handlers, unless a wrapper takes other arguments."""
    inner = inspect.signature(fitted.model)
    try:
        inner.bind(*fitted.args, **(fitted.kwargs or {}))
    except TypeError:
        return inspect.signature(fitted.model, follow_wrapped=False)
    return inner


def _is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def _columns(frame: Part) -> Mapping[Any, Any]:
    """The new rows' columns, under the names of the fitted ones."""
    if not frame.is_given:
        return {}
    names, new = list(frame.old.columns), frame.new
    if isinstance(new, pd.Series) and set(new.index) == set(names):  # one row of a frame
        return {name: [new[name]] for name in names}
    if _is_frame(new):
        new = {name: new[name] for name in new.columns}
    if isinstance(new, Mapping):
        if set(new) != set(names):
            raise ValueError(
                f"The new `{frame.name}` has the columns {list(new)}, but the fitted one has "
                f"{names}. Give it the same ones, in any order, with NaN for a missing response."
            )
        return new
    matrix = np.atleast_2d(np.asarray(new))
    if matrix.shape[1:] != (len(names),):
        raise ValueError(
            f"The new `{frame.name}` has the shape {np.shape(new)}, but the fitted one has "
            f"{len(names)} columns, {names}. Give it the same ones."
        )
    return dict(zip(names, matrix.T, strict=True))


def _entries(whole: Part) -> Mapping[Any, Any]:
    if not whole.is_given:
        return {}
    if not isinstance(whole.new, Mapping) or not set(whole.new) <= set(whole.old):
        raise ValueError(
            f"The new `{whole.name}` must be a dictionary with no keys but those of the fitted "
            f"one, {list(whole.old)}."
        )
    return whole.new


def _members(whole: Part) -> Mapping[Any, Any]:
    if not whole.is_given:
        return {}
    if not isinstance(whole.new, tuple | list) or len(whole.new) > len(whole.old):
        raise ValueError(
            f"The new `{whole.name}` must be a {type(whole.old).__name__} of {len(whole.old)} "
            "entries, as the fitted one is."
        )
    return dict(enumerate(whole.new))
