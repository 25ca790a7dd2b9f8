"""How a term was made, so that it can be made again: for other people, or after pickling.

A term's parts are closures over arrays, which can be neither reordered nor pickled. The arguments
that hold data on people are known by their names.
"""

from collections.abc import Callable, Iterator
import copy
from dataclasses import dataclass, replace
from functools import wraps
import inspect
from typing import TYPE_CHECKING, Any, ParamSpec

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.alignment import is_numbered, labels_of, order_by_labels

if TYPE_CHECKING:
    from numpyro_partitions._src.teams.term_builders import Term

Arguments = ParamSpec("Arguments")
#: From the name of an argument and its data on people, the data to use in their place.
Change = Callable[[str, Any], Any]

_ON_PEOPLE = ("values", "affiliations", "matrix")
#: Earlier partitions, from which a person may be absent.
_WAVES = ("previous", "earlier")


@dataclass(frozen=True)
class Recipe:
    """A function of `terms.group`, and its arguments by name."""

    function: Callable[..., "Term"]
    arguments: dict[str, Any]

    def make(self, name: str) -> "Term":
        call = inspect.signature(self.function).bind_partial()
        call.arguments.update(self.arguments)
        return self.function(*call.args, **call.kwargs).named(name)

    def labelled_as(self, people: pd.Index, what: str) -> "Recipe":
        """With all pandas data in the order of these labels."""
        return self._changed(lambda name, data: in_order(name, data, people, what))

    def only(self, rows: np.ndarray) -> "Recipe":
        """With the data of the people in these rows."""
        return self._changed(lambda name, data: _take(data, rows, is_square=name == "matrix"))

    def people(self) -> pd.Index | None:
        """The labels of the first attribute with some, or else of everyone in an earlier wave."""
        found = [(name, _people_in(name, data)) for name, data in self._data()]
        labelled = [(name, labels) for name, labels in found if labels is not None]
        of_attributes = [labels for name, labels in labelled if name not in _WAVES]
        of_waves = [labels for name, labels in labelled if name in _WAVES]
        if of_attributes or not of_waves:
            return next(iter(of_attributes), None)
        everyone = of_waves[0].append(of_waves[1:]).unique()
        return everyone if of_waves[0].is_unique else of_waves[0]

    def _data(self) -> Iterator[tuple[str, Any]]:
        for name, given in self.arguments.items():
            if name in _ON_PEOPLE + _WAVES and given is not None:
                yield from ((name, own) for own in (given if self._is_list(name) else [given]))

    def _is_list(self, name: str) -> bool:
        kind = inspect.signature(self.function).parameters[name].kind
        return name == "earlier" or kind is inspect.Parameter.VAR_POSITIONAL

    def _changed(self, change: Change) -> "Recipe":
        arguments = dict(self.arguments)
        for name, given in self.arguments.items():
            if name in _ON_PEOPLE + _WAVES and given is not None:
                is_list = self._is_list(name)
                arguments[name] = (
                    [change(name, x) for x in given] if is_list else change(name, given)
                )
        return replace(self, arguments=arguments)


def with_recipe(build: Callable[Arguments, "Term"]) -> Callable[Arguments, "Term"]:
    """Make a function of `terms.group` align its pandas data, and note how it was called."""
    signature = inspect.signature(build)

    @wraps(build)
    def term(*args: Arguments.args, **kwargs: Arguments.kwargs) -> "Term":
        call = signature.bind(*args, **kwargs)
        recipe = Recipe(term, dict(call.arguments))
        people = recipe.people()
        if people is not None:
            call.arguments.update(recipe.labelled_as(people, build.__name__).arguments)
        made = build(*call.args, **call.kwargs)
        # A copy, since the term must not follow a later change to the user's arrays.
        kept = recipe._changed(lambda _, data: copy.deepcopy(data))
        return replace(made, recipe=kept, people=None if people is None else tuple(people))

    return term


def _people_in(name: str, data: object) -> pd.Index | None:
    """A matrix that was read from a file may have names only above its columns."""
    labels = labels_of(data)
    if name == "matrix" and isinstance(data, pd.DataFrame) and is_numbered(data.index):
        return data.index if set(data.columns) == set(data.index) else data.columns
    return labels


def in_order(name: str, data: Any, people: pd.Index | None, what: str) -> Any:
    """One argument's pandas data in the order of `people`. A matrix's columns follow its rows."""
    labels = _people_in(name, data)
    if labels is None:
        return data
    what = f"The data of `{what}`"
    if name == "matrix" and data.shape == (len(labels), len(labels)):
        columns = order_by_labels(data.columns, labels, f"{what}, in their columns,")
        data = data if columns is None else data.iloc[:, columns]
        data = data.set_axis(labels, axis=0).set_axis(labels, axis=1)
    if people is None:
        return data
    has_names = not (is_numbered(labels) or is_numbered(people))
    if name in _WAVES and has_names and labels.is_unique and labels.isin(people).any():
        return data.astype(object).reindex(people)  # a newcomer was absent then
    rows = order_by_labels(labels, people, what)
    return data if rows is None else _take(data, rows, is_square=name == "matrix")


def _take(data: Any, rows: np.ndarray, is_square: bool) -> Any:
    if isinstance(data, pd.Series | pd.DataFrame):
        return data.iloc[rows, rows] if is_square else data.iloc[rows]
    if isinstance(data, list | tuple) and not is_square:
        return [data[row] for row in rows]
    array = data.toarray() if hasattr(data, "toarray") else np.asarray(data)
    return array[np.ix_(rows, rows)] if is_square else array[rows]
