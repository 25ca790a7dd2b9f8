"""Pickling terms. They hold local functions, so what is stored is the call that made them."""

from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, SupportsIndex, TypeVar

# `pickle` quotes the name of a function that it cannot store, so the name can give the cure.
_CURE = "(a term holds a lambda or a local function: define it with def, at the top of a module)"


class Remade:
    """An object that is pickled as its `_recipe`, if a function marked `remade` returned it."""

    _recipe: partial | None = None

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple:
        recipe = self._recipe
        if recipe is None:
            return super().__reduce_ex__(protocol)
        arguments = [*recipe.args, *recipe.keywords.values()]
        if not any("<" in getattr(each, "__qualname__", "") for each in arguments):
            return recipe, ()

        def remake() -> object:  # `copy` and cloudpickle can take this, and `pickle` cannot
            return recipe()

        remake.__qualname__ = _CURE
        return remake, ()


P = ParamSpec("P")
T = TypeVar("T", bound=Remade)


def remade(function: Callable[P, T]) -> Callable[P, T]:
    """Make the function's results remember the call."""

    @wraps(function)
    def remembering(*args: P.args, **kwargs: P.kwargs) -> T:
        result = function(*args, **kwargs)
        object.__setattr__(result, "_recipe", partial(remembering, *args, **kwargs))
        return result

    return remembering
