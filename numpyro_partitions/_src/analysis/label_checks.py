"""Refusing models that use labels in a way that their prior gives no meaning to.

The first check gives all items one label, and then another. It looks inside the computation: at
each index, and wherever the labels first meet other numbers. What it sees there does not depend on
the scale of the data. The second compares log probabilities, which finds labels that matter only
among several clusters.
"""

from typing import NamedTuple

from jax import Array, lax
from jax.extend.core import ClosedJaxpr
from jax.interpreters.partial_eval import dce_jaxpr
import jax.numpy as jnp
import numpy as np
from numpyro.infer import init_to_uniform

from numpyro_partitions._src.analysis.label_flow import Role, Watch, Watcher
from numpyro_partitions._src.analysis.label_function import LabelFunction
from numpyro_partitions._src.analysis.label_trials import blank_record, run
from numpyro_partitions._src.analysis.outline import Outline
from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.analysis.stand_ins import run_on_stand_ins, stand_in
from numpyro_partitions._src.base.constraints import Labels
from numpyro_partitions._src.base.types import Values

#: Renaming clusters changes the order of sums, and so a log probability's last digits.
_ROUNDING = 1e-4


class _Sighting(NamedTuple):
    """What one watch saw."""

    child: str
    watch: Watch
    together: np.ndarray  # its row of the record, for each label that a single cluster was given
    apart: np.ndarray  # its row when there were as many clusters as possible


def refuse_misuse_of_labels(
    program: Program,
    outline: Outline,
    site: str,
    children: dict[str, LabelFunction],
    full_support: bool,
) -> None:
    """Raise if an array is too short for the labels, or if those of a bare prior matter.

    :param children: each child's log probability, given the labels and the other latent values.
    :param full_support: whether the prior is known to allow every partition.
    """
    if not children:
        return
    support = outline.labels[site]
    for child, watch, together, apart in _try_labels(outline, site, children):
        if watch.lookup is None:
            if _range_differs(together):
                raise _bare_prior_error(site, child)
        elif watch.by_label:
            if not _count_differs(together):
                continue
            if not support.num_labels:
                raise _bare_prior_error(site, child)
            raise _short_array_error(site, child, watch.lookup.length, support)
        elif full_support and apart.max() > max(together.max(), 0):
            # The model numbers the clusters itself, as in `mu[canonical(z)]`.
            raise _short_array_error(site, child, watch.lookup.length, support)
    if not support.num_labels:
        _compare_log_probs(program, site, support.num_items, list(children))


def _short_array_error(site: str, child: str, length: int, support: Labels) -> ValueError:
    return ValueError(
        f"Site '{child}' indexes {length} entries by '{site}', which has "
        f"{_last_label(support) + 1} labels, so an index can pass the end. Give the array one "
        "entry for each label. If labels are meant to share the last entry, say so with "
        f"`jnp.minimum(index, {length - 1})`."
    )


def _bare_prior_error(site: str, child: str) -> ValueError:
    return ValueError(
        f"Site '{child}' depends on which labels the clusters of '{site}' have, as "
        f"`mu[{site}]` does, but a bare partition prior says nothing about that. Use "
        "`prior.labelled(K)`, with K the number of cluster parameters."
    )


def _try_labels(outline: Outline, site: str, children: dict[str, LabelFunction]) -> list[_Sighting]:
    """Watch the children while all items have the first, second or last label, or their own."""
    support, shape = outline.labels[site], outline.shapes[site]
    others = _other_latent_values(outline, site)
    roles = [Role.DEPENDS | Role.HOLDS_LABELS] + [Role.FREE] * len(others)
    watcher = Watcher(ranges=not support.num_labels)
    routines = []
    owners: list[str] = []
    for child, function in children.items():
        routines.append(watcher.follow(_without_unused_steps(function), roles))
        owners += [child] * (len(watcher.watches) - len(owners))
    if not owners:
        return []

    def record_of(labels: Array) -> Array:
        record = blank_record(len(owners))
        for routine in routines:
            _, record = run(routine, [labels, *map(jnp.asarray, others)], record)
        return record

    last = _last_label(support)
    together = [np.full(shape.size, label) for label in (0, min(1, last), last)]
    apart = np.arange(shape.size) % (last + 1)
    trials = np.array([*together, apart], shape.dtype)
    records = np.asarray(run_on_stand_ins(lambda: lax.map(record_of, trials)))
    return [
        _Sighting(child, watch, records[:-1, watch.row], records[-1, watch.row])
        for child, watch in zip(owners, watcher.watches, strict=True)
    ]


def _other_latent_values(outline: Outline, site: str) -> list[np.ndarray]:
    """Stand-ins for the other latent sites, sorted by name as JAX flattens a dictionary."""
    rng = np.random.default_rng(0)
    values = []
    for name in sorted(outline.shapes.keys() - {site}):
        value = stand_in(outline.shapes[name], rng)
        if name in outline.labels:  # the worst case of `mu[3 * rows + columns]`
            value = np.full_like(value, _last_label(outline.labels[name]))
        values.append(value)
    return values


def _last_label(support: Labels) -> int:
    return (support.num_labels or support.num_items) - 1


def _without_unused_steps(function: LabelFunction) -> ClosedJaxpr:
    """The jaxpr holds the whole model, of which the child needs only part."""
    jaxpr, _ = dce_jaxpr(function.jaxpr, [True], instantiate=True)
    return ClosedJaxpr(jaxpr, function.constants)


def _count_differs(by_trial: np.ndarray) -> bool:
    """An index that is too large whatever the label is a way to leave an item out, not a fault."""
    counts = np.maximum(by_trial, 0)
    return bool(np.any(counts != counts[0]))


def _range_differs(by_trial: np.ndarray) -> bool:
    reached = by_trial[np.isfinite(by_trial).all(axis=1)]
    if not reached.size:
        return False
    return bool(np.ptp(reached, axis=0).max() > _ROUNDING * np.abs(reached).max())


def _compare_log_probs(program: Program, site: str, num_items: int, children: list[str]) -> None:
    """Raise if renaming the clusters of some partition changes the log probability of a child."""
    whole = program.unconditioned()

    def log_probs(labels: Array) -> Values:
        sites = whole.trace({site: labels}, init_to_uniform)
        return {name: site_log_probs(sites[name], normalize=False).sum() for name in children}

    originals, renamed = _partitions_under_two_names(num_items)
    scores = run_on_stand_ins(lambda: lax.map(log_probs, np.concatenate([originals, renamed])))
    for name in children:
        before, after = np.split(np.asarray(scores[name]), 2)
        if not np.allclose(before, after, _ROUNDING, _ROUNDING, equal_nan=True):
            raise _bare_prior_error(site, name)


def _partitions_under_two_names(num_items: int) -> tuple[np.ndarray, np.ndarray]:
    """Label vectors with few and with many clusters, and the same partitions renamed."""
    rng = np.random.default_rng(0)
    cluster_counts = (1, min(2, num_items), min(5, num_items), num_items)
    trials = [rng.integers(count, size=num_items) for count in cluster_counts]
    trials.append(np.arange(num_items))
    mirrored = [num_items - 1 - labels for labels in trials]
    shuffled = [rng.permutation(num_items)[labels] for labels in trials]
    return np.array(trials + trials, np.int32), np.array(mirrored + shuffled, np.int32)
