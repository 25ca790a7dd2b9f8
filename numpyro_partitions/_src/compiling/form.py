"""A traced function, parted into its *form* and its *data*.

The data are the arrays that the function closed over, however deep inside it, and the real numbers
that are written in it. The form is all the rest. Two functions of one form differ only in their
data, so one piece of compiled code, which takes the data as arguments, serves both.

A function under `jit` that closed over no array is *sealed*: the numbers in it belong to the form.
The moves and JAX's own functions are such, so the compiler can still simplify their formulas. A
function that runs the user's model must not be, and so uses `unsealed_jit`.
"""

from collections.abc import Callable, Hashable
import enum
import hashlib
import math
from typing import ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
import numpy as np

from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.compiling.jaxprs import CALLS, AnyJaxpr, called, opened

Inputs = ParamSpec("Inputs")
Result = TypeVar("Result")

#: By now, a call's rules for gradients and for `vmap` have been used, and only its function counts.
_CALLS = {*CALLS, "custom_vmap_call"}
#: Numbers of these sizes stay in the form, since the compiler simplifies formulas by them.
_PLAIN_NUMBERS = (0.0, 0.5, 1.0, 2.0, math.inf)
#: The text of a value from one of these packages says all that there is to it.
_DESCRIBED_BY_TEXT = ("builtins", "jax", "jaxlib", "ml_dtypes", "numpy")


def unsealed_jit(function: Callable[Inputs, Result]) -> Callable[Inputs, Result]:
    """`jax.jit`, for a function whose numbers may come from the user's data."""

    def unsealed(*args: Inputs.args, **kwargs: Inputs.kwargs) -> Result:
        return function(*args, **kwargs)

    return jax.jit(unsealed)


class Form:
    """What one pass over a function finds.

    :param takes_data: if False, nothing is parted from the form.
    """

    def __init__(self, function: AnyJaxpr, takes_data: bool = True) -> None:
        self.data: list[NumpyOrJax] = []
        #: Whether the form holds an array, because an operation's insides could not be reached.
        self.holds_arrays = False
        #: What the form names by its identity, such as a callback. No other process can know it.
        self.objects: list[object] = []
        self._takes_data = takes_data
        self._places: dict[Hashable, int] = {}
        self._with_data: set[int] = set()
        self._num_uses = 0
        self._hash = hashlib.sha256()
        self._read(function)
        self.digest = self._hash.hexdigest()

    def place_of(self, value: NumpyOrJax) -> int | None:
        """Where a constant of the function is in `data`, if it is there."""
        return self._places.get(_identity(value))

    def has_data(self, equation: JaxprEqn) -> bool:
        """Whether some of the data are inside the functions that this operation runs."""
        return id(equation) in self._with_data

    def _read(self, function: AnyJaxpr) -> None:
        jaxpr, constants = opened(function)
        names: dict[Var, str] = {}
        for variable, constant in zip(jaxpr.constvars, constants, strict=False):
            names[variable] = self._constant(constant) + _type(variable)

        def define(variables: list[Var]) -> list[str]:
            for variable in variables:
                names[variable] = f"v{len(names)}"
            return [_type(variable) for variable in variables]

        def use(operand: Var | Literal) -> str:
            if isinstance(operand, Var):
                return names[operand]
            return self._constant(operand.val) + _type(operand)

        self._write("begin", define(jaxpr.invars))
        for equation in jaxpr.eqns:
            self._write(equation.primitive.name, [use(operand) for operand in equation.invars])
            self._read_parameters(equation)
            self._write(equation.ctx, define(equation.outvars))
        self._write("end", [use(output) for output in jaxpr.outvars])

    def _write(self, *parts: object) -> None:
        self._hash.update(repr(parts).encode())

    def _constant(self, value: NumpyOrJax) -> str:
        is_number = np.ndim(value) == 0 and not _is_key(value)
        if self._takes_data and (not is_number or _is_telling(value)):
            place = self._places.setdefault(_identity(value), len(self.data))
            if place == len(self.data):
                self.data.append(value)
            self._num_uses += 1
            return f"data{place}"
        self.holds_arrays |= not is_number
        plain = jax.random.key_data(value) if _is_key(value) else value
        return hashlib.sha256(np.asarray(plain).tobytes()).hexdigest()

    def _read_parameters(self, equation: JaxprEqn) -> None:
        name = equation.primitive.name
        parameters = {"function": called(equation)} if name in _CALLS else equation.params
        enters = self._takes_data and _can_enter(equation)
        uses_before = self._num_uses
        for key, value in sorted(parameters.items()):
            self._write(key)
            self._read_parameter(value, enters)
        if self._num_uses > uses_before:
            self._with_data.add(id(equation))

    def _read_parameter(self, value: object, enters: bool) -> None:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            if enters:
                self._read(value)
            else:
                whole = _whole_form(value)
                self._write(whole.digest)
                self.holds_arrays |= whole.holds_arrays
                self.objects += whole.objects
        elif type(value).__name__ == "PRNGImpl":
            self._write(value.name, value.tag)  # type: ignore[attr-defined]
        elif isinstance(value, tuple | list):
            self._write(type(value).__name__, len(value))
            for entry in value:
                self._read_parameter(entry, enters)
        elif _is_described_by_text(value):
            self._write(value)
        else:
            self._write(id(value))
            self.objects.append(value)


_whole_forms: "WeakKeyDictionary[AnyJaxpr, Form]" = WeakKeyDictionary()


def _whole_form(function: AnyJaxpr) -> Form:
    """The form with nothing parted from it. JAX traces most such functions once, and so do we."""
    if function not in _whole_forms:
        _whole_forms[function] = Form(function, takes_data=False)
    return _whole_forms[function]


def _can_enter(equation: JaxprEqn) -> bool:
    """Whether data are taken from the functions that the operation runs. See `replay.py`."""
    name = equation.primitive.name
    if name in _CALLS:
        is_unsealed = equation.params.get("name") == "unsealed"
        return is_unsealed or _whole_form(called(equation)).holds_arrays
    if name == "cond":
        return equation.params.get("branches_platforms") is None
    return name in ("scan", "while")


def _is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _is_telling(number: NumpyOrJax) -> bool:
    """Whether a number may come from a user's data, as their mean does. Sizes are integers."""
    value = np.asarray(number)
    return value.dtype.kind == "f" and not np.isnan(value) and abs(value) not in _PLAIN_NUMBERS


def _identity(value: NumpyOrJax) -> Hashable:
    """Equal numbers share a place among the data, and so do all uses of one array."""
    if np.ndim(value) or _is_key(value):
        return id(value)
    return np.asarray(value).tobytes(), jax.typeof(value)


def _type(variable: Var | Literal) -> str:
    return repr(variable.aval)


def _is_described_by_text(value: object) -> bool:
    if isinstance(value, type | enum.Enum | jax.sharding.Mesh):
        return True
    if callable(value) or isinstance(value, np.ndarray | jax.Array | dict):
        return False
    package, _, _ = type(value).__module__.partition(".")
    return package in _DESCRIBED_BY_TEXT and " at 0x" not in repr(value)
