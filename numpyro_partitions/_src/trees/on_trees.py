"""What the distributions of annotations on trees share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
import pandas as pd

from numpyro_partitions._src.base.checks import check_values, concrete
from numpyro_partitions._src.base.masks import OneEvent, fill_gaps
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax, Shape
from numpyro_partitions._src.trees import model as tree_model
from numpyro_partitions._src.trees.forest import (
    UNKNOWN,
    Forest,
    entry_labels,
    in_order,
    num_functions,
)
from numpyro_partitions._src.trees.labelled_input import parameter_in_order
from numpyro_partitions._src.trees.model import Layout, Parameters

_Result = TypeVar("_Result", jax.Array, tree_model.Prediction)


class Argument(NamedTuple):
    """A parameter as the user gave it, and the names of the entries on its last axis, if any."""

    value: ArrayInput
    entries: Sequence[str] = ()


class _Annotations(constraints.Constraint):
    """Padded rows of 0, 1 and -1, one for each tree of a forest."""

    is_discrete = True

    def __init__(self, forest: Forest) -> None:
        self.forest = forest

    @property
    def event_dim(self) -> int:  # type: ignore[override]
        return len(self.forest.shape) - 1

    def __call__(self, x: NumpyOrJax) -> NumpyOrJax:
        event_axes = tuple(range(-self.event_dim, 0))
        return cast(NumpyOrJax, self.forest.is_valid(x).all(event_axes))

    def feasible_like(self, prototype: NumpyOrJax) -> jax.Array:
        return jnp.full_like(prototype, UNKNOWN)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, Forest]]]:
        return (), ((), {"forest": self.forest})


def check_probability(name: str, value: ArrayInput) -> None:
    check_values(name, value, lambda x: (x >= 0) & (x <= 1), "a probability, from 0 to 1")


def check_forest(forest: object) -> None:
    if not isinstance(forest, Forest):
        raise ValueError(
            f"Pass the `Forest` that `read_trees` returns, not {type(forest).__name__}."
        )


class OnTrees(OneEvent):
    """Hidden states that pass down trees, and noisy labels of the leaves.

    A subclass gives `_layout`, which lists the nodes that a computation needs and the tables of
    transitions between them. It also lists its parameters in `pytree_data_fields`: those of the
    transitions, then `mislabel`, then `root`.
    """

    pytree_aux_fields: tuple[str, ...] = ("forest",)
    _instead_of_mask = "A mask selects whole trees. Mark an unknown annotation with -1 or NaN."

    def __init__(self, forest: Forest, validate_args: bool | None, **given: Argument) -> None:
        self.forest = forest
        batch_shapes = []
        for name, (value, entries) in given.items():
            if isinstance(value, pd.Series | pd.DataFrame):
                value = parameter_in_order(value, entries, entry_labels(forest))
            known = concrete(value)
            # NumPy keeps float64 for the summaries.
            array = jnp.asarray(value, float) if known is None else known.astype(float)
            batch_shapes.append(_batch_shape(name, array, list(entries), len(forest)))
            setattr(self, name, array)
        check_probability("mislabel", given["mislabel"].value)
        check_probability("root", given["root"].value)
        batch_shape = np.broadcast_shapes(*batch_shapes, (len(forest),))
        super().__init__(batch_shape, forest.shape[1:], validate_args=validate_args)

    def _layout(self, annotated: bytes | None, shared: bool) -> Layout:
        raise NotImplementedError

    @constraints.dependent_property(is_discrete=True)
    def support(self) -> constraints.Constraint:
        return _Annotations(self.forest)

    def parameters(self) -> list[jax.Array]:
        """Each parameter, with a batch shape that ends in 1 or the number of trees."""
        result = []
        for name in type(self).pytree_data_fields:
            value = getattr(self, name)
            if concrete(value) is not None:
                value = np.array(value, jnp.result_type(float))
            result.append(jnp.atleast_1d(value) if name == "root" else jnp.atleast_2d(value))
        return result

    def layout(self, annotations: np.ndarray | None = None) -> Layout:
        """The layout of the nodes that bear on these annotations; by default, of all nodes."""
        *transitions, _mislabel, _root = type(self).pytree_data_fields
        shared = all(getattr(self, name).shape[-2:-1] in [(), (1,)] for name in transitions)
        if annotations is None:
            return self._layout(None, shared)
        known = (annotations != UNKNOWN).reshape(-1, *self._padded_shape)
        annotated = known.any((0, -1))  # in any entry of a batch, for any function
        return self._layout(annotated[self.forest.is_leaf].tobytes(), shared)

    def log_prob(self, value: ArrayInput) -> jax.Array:
        annotations = self._checked(value)
        known = concrete(annotations)
        # Which branches to skip must be known when tracing. For a traced value, none are skipped.
        layout = self.layout(known)
        result = self._map(tree_model.log_likelihoods, layout, self._labels(layout, annotations))
        if known is None:  # `_checked` could not look at it
            return jnp.where(self.support(annotations), result, -jnp.inf)
        return result

    def sample(self, key: jax.Array, sample_shape: Shape = ()) -> jax.Array:
        """Exact draws, with a label on every leaf."""
        layout, shape = self.layout(), (*sample_shape, *self.batch_shape[:-1])
        uniforms = jax.random.uniform(
            key, (*shape, len(layout.rows), 1 + num_functions(self.forest))
        )
        labels = self._map(tree_model.draw_labels, layout, uniforms)
        return self._padded(layout, labels, UNKNOWN)

    def node_probs(self, annotations: ArrayInput) -> jax.Array:
        """The probability of the function at each row of ``forest.nodes``, given annotations."""
        layout = self.layout()
        labels = self._labels(layout, self._checked(annotations))
        probs = self._map(tree_model.predict, layout, labels).nodes
        return probs if self._is_joint else probs[..., 0]

    def leave_one_out(self, annotations: ArrayInput) -> jax.Array:
        """For each leaf, the probability that it has the function, given all other annotations.

        The result has the shape of the annotations, with NaN for padding.
        """
        layout = self.layout()
        labels = self._labels(layout, self._checked(annotations))
        return self._padded(layout, self._map(tree_model.predict, layout, labels).held_out, jnp.nan)

    @property
    def _is_joint(self) -> bool:
        return self.forest.functions.ndim > 1

    @property
    def _padded_shape(self) -> Shape:
        """[trees, most leaves, functions], whether the forest is joint or not."""
        return (*self.forest.is_leaf.shape, num_functions(self.forest))

    def _checked(self, value: ArrayInput) -> NumpyOrJax:
        value = in_order(self.forest, value)
        if (known := concrete(value)) is not None:
            return self.forest.checked(known)
        traced = jnp.asarray(value)
        self.forest.check_shape(traced.shape)
        return fill_gaps(traced, None, np.int8(UNKNOWN))

    def _check_before_sampling(self, value: ArrayInput) -> None:
        self._checked(value)

    def _labels(self, layout: Layout, annotations: NumpyOrJax) -> NumpyOrJax:
        """The annotations of the layout's leaves, [..., leaves, functions]."""
        if not self._is_joint:
            annotations = annotations[..., None]
        return annotations[..., layout.places.tree, layout.places.column, :]

    def _padded(self, layout: Layout, values: jax.Array, fill: float) -> jax.Array:
        """Values of the layout's leaves, in the shape of the annotations, with `fill` elsewhere."""
        shape = (*values.shape[:-2], *self._padded_shape)
        result = jnp.full(shape, fill, values.dtype).at[..., *layout.places, :].set(values)
        return result if self._is_joint else result[..., 0]

    def _map(
        self,
        function: Callable[[Layout, Parameters, NumpyOrJax], _Result],
        layout: Layout,
        data: NumpyOrJax,
    ) -> _Result:
        """Apply a function of `trees.model` across the batch axes before that of the trees."""
        # With an axis added to `root`, every input has two axes of its own after the batch axes.
        *vectors, root = self.parameters()
        inputs = [*vectors, root[..., None], data]
        shape = np.broadcast_shapes(*(each.shape[:-2] for each in inputs))

        def call(*inputs: NumpyOrJax) -> _Result:
            *vectors, root, data = inputs
            return function(layout, Parameters.of([*vectors, root[..., 0]]), data)

        if not shape:
            return call(*inputs)
        axes = [0 if each.ndim > 2 else None for each in inputs]
        flat = [_flatten(shape, each) if each.ndim > 2 else each for each in inputs]
        result = jax.vmap(call, axes)(*flat)
        return jax.tree.map(lambda part: part.reshape(*shape, *part.shape[1:]), result)


def _flatten(batch_shape: Shape, array: NumpyOrJax) -> jax.Array:
    own = array.shape[-2:]
    return jnp.broadcast_to(array, (*batch_shape, *own)).reshape(np.prod(batch_shape), *own)


def _batch_shape(name: str, value: NumpyOrJax, entries: list[str], num_trees: int) -> Shape:
    """A parameter's shape without its own axis, or an error that says how to mend it."""
    if entries and not value.ndim:
        if concrete(value) is None:
            repeated = f"jnp.full({len(entries)}, {name})"
        else:
            repeated = "[" + ", ".join(f"{value:g}" for _ in entries) + "]"
        raise ValueError(
            f"`{name}` is one number, but needs one for each of {entries}. To use it for "
            f"all, pass `{name}={repeated}`."
        )
    own = (len(entries),) if entries else ()
    batch = value.shape[: value.ndim - len(own)]
    fits_entries = value.shape[len(batch) :] == own
    fits_trees = batch[-1:] in [(), (1,), (num_trees,)]
    if not (fits_entries and fits_trees):
        last_axis = f" Its last axis is {entries}." if entries else ""
        raise ValueError(
            f"`{name}` has shape {value.shape}, but needs {own}, or {(num_trees, *own)} for each "
            f"tree's own.{last_axis} For draws of shared values, pass `{name}[:, None]`; for "
            "values by class, index them by each tree's class."
        )
    return batch
