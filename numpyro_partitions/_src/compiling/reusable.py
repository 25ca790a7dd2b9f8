"""`jax.jit` for functions that close over a user's data.

JAX knows compiled code by the Python function that it came from, and builds whatever that closed
over into the code. Here a function is traced, and is known by its *form* (see `form.py`). So
another function of the same form, with other data, gets the same code, from memory or from disk.
Tracing is never skipped, so an edit to a model, or to a global that it reads, is seen, except
inside a function whose trace JAX itself has kept.
"""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
from jax import Array
from jax.stages import Compiled
import numpy as np

from numpyro_partitions._src.base.types import NumpyOrJax, PyTree
from numpyro_partitions._src.compiling.form import Form
from numpyro_partitions._src.compiling.jaxprs import AnyJaxpr
from numpyro_partitions._src.compiling.replay import Replay
from numpyro_partitions._src.compiling.setting import Options, compiler_options, describe_setting
from numpyro_partitions._src.compiling.store import STORE

Result = TypeVar("Result")

#: How many pieces of compiled code stay in memory.
_MAX_KEPT = 32


class _Kept(NamedTuple):
    code: Compiled
    objects: list[object]  # those that its form names by identity, which must stay in use


_kept: OrderedDict[str, _Kept] = OrderedDict()


class Reusable(Generic[Result]):
    """Calls a function of pytrees as compiled code. While JAX is tracing, it is `jax.jit`.

    :param runs_once: whether the code runs too briefly to be worth optimising.
    :param on_disk: whether the code may be kept on disk.
    """

    def __init__(
        self, function: Callable[..., Result], runs_once: bool = False, on_disk: bool = True
    ) -> None:
        self._function = function
        self._nested = jax.jit(function)
        self._runs_once = runs_once
        self._on_disk = on_disk
        self._by_types: dict[object, Callable[..., Result]] = {}

    def __call__(self, *args: PyTree) -> Result:
        if is_traced(args) or jax.config.values["jax_disable_jit"]:
            return self._nested(*args)
        return self.prepare(*args)(*args)

    def prepare(self, *args: PyTree) -> Callable[..., Result]:
        """The compiled function for arguments of these types. Several threads may call it."""
        leaves, layout = jax.tree.flatten(args)
        types = layout, *map(jax.typeof, leaves)
        if types not in self._by_types:
            # JAX keeps a trace, with its data, for as long as the traced function exists.
            short_lived = partial(self._function)
            traced, shapes = jax.make_jaxpr(short_lived, return_shape=True)(*args)
            self._by_types[types] = _prepared(traced, shapes, self._runs_once, self._on_disk)
        return self._by_types[types]


def run_now(function: Callable[[], Result]) -> Result | None:
    """`function()` as real arrays even while chains are traced, or None if the data are traced."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        return None
    return _prepared(traced, shapes, runs_once=True, on_disk=True)()


def is_traced(inputs: PyTree) -> bool:
    """Whether JAX is tracing, so that a result computed from `inputs` would be abstract."""
    fresh_array = jax.device_put(0)  # under `jit` it is traced, even if no input is
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((inputs, fresh_array)))


def _prepared(
    traced: AnyJaxpr, shapes: PyTree, runs_once: bool, on_disk: bool
) -> Callable[..., PyTree]:
    """The function that `jax.make_jaxpr(..., return_shape=True)` has traced, ready to call."""
    form = Form(traced)
    code = _find_or_compile(traced, form, compiler_options(runs_once), on_disk)
    with jax.core.eval_context():  # the data are real arrays, even while chains are traced
        # JAX converts a NumPy array only once while the result is in use, and would then miss a
        # change that the user makes in place. So we keep copies.
        data = [_copy_to_device(value) for value in form.data]
    layout = jax.tree.structure(shapes)

    def call(*args: PyTree) -> PyTree:
        outputs = code(data, jax.tree.leaves(args))
        return jax.tree.unflatten(layout, map(_with_plain_type, outputs))

    return call


def _with_plain_type(array: Array) -> Array:
    """In jax 0.12, an array from code that was read from disk has a type that equals no other."""
    return jax.make_array_from_single_device_arrays(array.shape, array.sharding, [array])


def _copy_to_device(value: NumpyOrJax) -> Array:
    if isinstance(value, Array):
        return value
    return jax.device_put(np.array(value, jax.typeof(value).dtype))


def _find_or_compile(traced: AnyJaxpr, form: Form, options: Options, on_disk: bool) -> Compiled:
    name = repr([form.digest, options, describe_setting()])
    if name not in _kept:
        is_storable = on_disk and not form.holds_arrays and not form.objects
        code = STORE.load(name) if is_storable else None
        if code is None:
            code = _compile(traced, form, options)
            if is_storable:
                STORE.save(name, code)
        _kept[name] = _Kept(code, form.objects)
    _kept.move_to_end(name)
    if len(_kept) > _MAX_KEPT:
        _kept.popitem(last=False)
    return _kept[name].code


def _compile(traced: AnyJaxpr, form: Form, options: Options) -> Compiled:
    def program(data: list[Array], inputs: list[Array]) -> list[Array]:
        return Replay(form, data).run(traced, *inputs)

    def abstract(aval: jax.core.ShapedArray) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    data = [abstract(jax.typeof(value)) for value in form.data]
    inputs = [abstract(aval) for aval in traced.in_avals]  # type: ignore[union-attr]
    return jax.jit(program).lower(data, inputs).compile(options)
