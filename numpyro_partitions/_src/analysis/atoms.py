"""Finding a model's *atoms*: the entries of other sites that belong to one slot, as `mu[k]` does.

In a model of pairs an atom belongs to two slots, as `B[k, l]` does. A site holds atoms if

- each row that depends on the partition reads it only at that row's own labels, and
- its prior and its bounds treat each slot apart, and nothing else depends on it.

The atoms are then independent given the labels and all other sites. Those of an empty slot follow
their prior.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
import math
from typing import NamedTuple

import jax
from jax import Array, random
import jax.numpy as jnp
from numpyro.distributions import biject_to

from numpyro_partitions._src.analysis.graph import Node, evaluate, frontier, graph_of, needed_for
from numpyro_partitions._src.analysis.outline import Outline, entry_support
from numpyro_partitions._src.analysis.program import SCAN_STEP, Program, site_log_probs
from numpyro_partitions._src.analysis.rows import Axes, RowFunction, given_slots, slot_axes
from numpyro_partitions._src.analysis.slicing import LABEL, Slicer
from numpyro_partitions._src.analysis.slicing_rules import RULES
from numpyro_partitions._src.base.types import Shape, Site, Values

#: From an atom's position and its slots, to its value at each site and its position's log prior.
Decoder = Callable[[Array, Sequence[Array]], tuple[Values, Array]]

#: The kernel computes a matrix of second derivatives for each atom, so it takes up to this many.
MAX_ATOM_SIZE = 100
#: JAX has no second derivatives of these.
_NOT_SMOOTH = {"igamma", "igammac", "nextafter", "regularized_incomplete_beta"}


class _NotAtomsError(Exception):
    """Its arguments are a site, and why that holds no atoms."""


class _OfSlot(NamedTuple):
    """One slot's part of a site, as computed from its *position*: its value on the real line."""

    value: Node
    log_prior: Node
    log_jacobian: Node


def _nodes_of(parts: dict[str, _OfSlot]) -> list[Node]:
    return [node for part in parts.values() for node in part]


@dataclass(frozen=True, eq=False)
class Atoms:
    """Some sites that hold atoms. One atom's *position* is a vector of all its free numbers."""

    axes: dict[str, Axes]  # for each site, the one or two axes that run over the slots
    shapes: dict[str, Shape]  # of each site's part of a position
    parts: dict[str, _OfSlot]
    labels: tuple[Node, ...]  # the nodes that stand for the slots in `parts`

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def positions(self, program: Program, values: Values) -> Array:
        """`[slots, size]` or `[slots, slots, size]`."""
        columns = []
        for name, array in program.unconstrain(values, self.axes).items():
            axes = self.axes[name]
            slots_first = jnp.moveaxis(array, axes, range(len(axes)))
            columns.append(slots_first.reshape(*slots_first.shape[: len(axes)], -1))
        return jnp.concatenate(columns, -1)

    @property
    def _outputs(self) -> list[Node]:
        return _nodes_of(self.parts)

    def decoder(self, values: Values) -> Decoder:
        """Given the other sites' values. The work that all atoms share is done now, and once."""
        shared = frontier(self._outputs, [LABEL])
        return partial(self._decode, dict(zip(shared, evaluate(shared, {}, values), strict=True)))

    def _decode(
        self, known: dict[Node, Array], position: Array, slots: Sequence[Array]
    ) -> tuple[Values, Array]:
        own, start = {}, 0
        for name, shape in self.shapes.items():
            own[name] = position[start : start + math.prod(shape)]
            start += math.prod(shape)
        given = given_slots(self._outputs, [(label,) for label in self.labels], slots, [own])
        arrays = evaluate(self._outputs, known | given, {})
        log_terms = [jnp.sum(x, dtype=float) for x in arrays[1::3] + arrays[2::3]]
        return dict(zip(self.parts, arrays[::3], strict=True)), jnp.stack(log_terms).sum()

    def redrawn(self, key: Array, program: Program, values: Values, is_empty: Array) -> Values:
        """The sites' values, with a draw from the prior for each atom at which `is_empty`."""

        def draw(site: Site) -> Array:
            name, axes = site["name"], self.axes[site["name"]]
            own_key = random.fold_in(key, list(self.axes).index(name))
            drawn = site["fn"](rng_key=own_key, sample_shape=site["kwargs"]["sample_shape"])
            # A draw from a very vague prior may be rounded onto the edge of the support.
            log_probs = site_log_probs({**site, "value": drawn})
            other_axes = tuple(axis for axis in range(log_probs.ndim) if axis not in axes)
            is_possible = jnp.isfinite(log_probs).all(other_axes)
            return self.where(name, is_empty & is_possible, drawn, values[name])

        others = {name: value for name, value in values.items() if name not in self.axes}
        sites = program.trace(others, draw)
        return {name: sites[name]["value"] for name in self.axes}

    def where(self, name: str, is_chosen: Array, new: Array, old: Array) -> Array:
        """A site's value with new atoms at the chosen slots."""
        other_axes = [axis for axis in range(old.ndim) if axis not in self.axes[name]]
        return jnp.where(jnp.expand_dims(is_chosen, other_axes), new, old).astype(old.dtype)

    def as_site(self, name: str, by_slot: Array, shape: Shape) -> Array:
        """A site's value of this shape, from its atoms with the slots on the first axes."""
        axes = self.axes[name]
        rest = [length for axis, length in enumerate(shape) if axis not in axes]
        slots_first = by_slot.reshape(*by_slot.shape[: len(axes)], *rest)
        return jnp.moveaxis(slots_first, range(len(axes)), axes)


class FoundAtoms(NamedTuple):
    of_slots: Atoms | None
    of_pairs: Atoms | None
    #: For each other continuous site that the labels index, why it holds no atoms.
    refused: dict[str, str]

    @property
    def sites(self) -> tuple[str, ...]:
        found = filter(None, [self.of_slots, self.of_pairs])
        return tuple(name for atoms in found for name in atoms.axes)


def find_atoms(
    program: Program,
    outline: Outline,
    rows: Mapping[str, RowFunction],
    num_slots: int,
    free: Collection[str],
) -> FoundAtoms:
    """The atoms among the continuous sites `free`.

    :param rows: those of each site that reads the labels, unless it sees only the partition.
    """
    refused = {}
    candidates: dict[str, Axes] = {}
    indexed = set().union(*(function.indexed_sites() for function in rows.values()))
    for name in (name for name in outline.shapes if name in indexed and name in free):
        try:
            candidates[name] = _slot_axes_of(name, outline, rows, num_slots)
        except _NotAtomsError as error:
            _, refused[name] = error.args

    # To refuse one site can rule out another, on which its prior depends.
    while True:
        try:
            _check_dependents(candidates, outline, rows)
            found = [_atoms(program, outline, candidates, count, num_slots) for count in (1, 2)]
            return FoundAtoms(found[0], found[1], refused)
        except _NotAtomsError as error:
            name, refused[name] = error.args
            del candidates[name]


def _slot_axes_of(
    name: str, outline: Outline, rows: Mapping[str, RowFunction], num_slots: int
) -> Axes:
    by_function = [function.slot_axes() for function in rows.values()]
    reads = {by_site[name] for by_site in by_function if name in by_site}
    axes = reads.pop() if len(reads) == 1 else None
    if axes is None:
        raise _NotAtomsError(name, "is not read at each item's own label alone")
    if any(outline.shapes[name].shape[axis] != num_slots for axis in axes):
        raise _NotAtomsError(name, f"has other than {num_slots} entries for the labels")
    for function in rows.values():
        _check_smooth(name, [function.output])
    return axes


def _check_smooth(name: str, outputs: Sequence[Node]) -> None:
    if any(x.operation in _NOT_SMOOTH and name in x.sources for x in needed_for(outputs)):
        raise _NotAtomsError(name, "enters a function that has no second derivative")


def _check_dependents(
    candidates: dict[str, Axes], outline: Outline, rows: Mapping[str, RowFunction]
) -> None:
    for name, axes in candidates.items():
        for child in outline.dependents([name]):
            is_fellow = len(candidates.get(child, ())) == len(axes)
            if (child in rows) == is_fellow:
                raise _NotAtomsError(name, f"also enters the site '{child}'")


def _atoms(
    program: Program, outline: Outline, candidates: dict[str, Axes], count: int, num_slots: int
) -> Atoms | None:
    """The candidates that have `count` axes for slots, if their priors treat the slots apart."""
    axes = {name: own for name, own in candidates.items() if len(own) == count}
    if not axes:
        return None
    whole, position_shapes = _trace_priors(program, outline, axes)
    slicer = Slicer(RULES, None, num_slots)
    labels = tuple(slicer.label(slicer.number(end)) for end in range(count))

    def of_slot(name: str, node: Node) -> Node:
        if any(node.shape[axis : axis + 1] != (num_slots,) for axis in axes[name]):
            raise _NotAtomsError(name, "has a prior that ties the slots together")
        indices = dict(zip(axes[name], labels, strict=True))
        return slicer.part(node, tuple(map(indices.get, range(len(node.shape)))))

    parts = {name: _OfSlot(*(of_slot(name, node) for node in whole[name])) for name in axes}
    outputs = _nodes_of(parts)
    reads = slot_axes(outputs, [(label,) for label in labels])
    atom_reads = [node for node in needed_for(outputs) if node.operation == "atom"]
    in_other_order = {x.operands[0].params["name"] for x in atom_reads if x.operands[1:] != labels}
    for name in axes:
        if reads.get(name) != axes[name] or name in in_other_order:
            raise _NotAtomsError(name, "has a prior that ties the slots together")
        _check_smooth(name, outputs)

    shapes = {
        name: tuple(n for axis, n in enumerate(position_shapes[name]) if axis not in axes[name])
        for name in axes
    }
    atoms = Atoms(axes, shapes, parts, labels)
    if atoms.size > MAX_ATOM_SIZE:
        largest = max(shapes, key=lambda name: math.prod(shapes[name]))
        raise _NotAtomsError(largest, f"would give a slot over {MAX_ATOM_SIZE} numbers")
    return atoms


def _trace_priors(
    program: Program, outline: Outline, names: Collection[str]
) -> tuple[dict[str, list[Node]], dict[str, Shape]]:
    """For these sites, the graphs of `_OfSlot` for all slots, and the shapes of their positions."""

    def as_positions(values: Values) -> Values:
        return values | program.unconstrain(values, names)

    def priors(inputs: Values) -> dict[str, list[Array]]:
        jacobians = {}

        def constrain(site: Site) -> Array:
            _check_prior(site)
            # Without the axes of `to_event`, the Jacobian is not summed over the slots.
            position, transform = inputs[site["name"]], biject_to(entry_support(site["fn"].support))
            value = transform(position)
            jacobians[site["name"]] = transform.log_abs_det_jacobian(position, value)
            return value

        sites = program.trace({x: inputs[x] for x in inputs if x not in names}, constrain)
        return {x: [sites[x]["value"], site_log_probs(sites[x]), jacobians[x]] for x in names}

    shapes = jax.eval_shape(as_positions, outline.shapes)
    nodes = graph_of(jax.make_jaxpr(priors)(shapes), sorted(shapes))
    whole = {name: nodes[3 * place : 3 * place + 3] for place, name in enumerate(sorted(names))}
    return whole, {name: shapes[name].shape for name in names}


def _check_prior(site: Site) -> None:
    if SCAN_STEP in site["infer"] or site["scale"] is not None:
        raise _NotAtomsError(site["name"], "is scaled, or lies inside `scan`")
    try:
        site["fn"](**site["kwargs"])
    except NotImplementedError:
        raise _NotAtomsError(site["name"], "has a prior that cannot be sampled") from None
