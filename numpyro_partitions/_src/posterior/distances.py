"""How far draws lie from one partition: distances, scores, confidence and the credible ball."""

from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.base.alignment import labels_of, order_by_labels
from numpyro_partitions._src.base.checks import check_level
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.posterior.draws import (
    as_draws,
    as_partition,
    canonical,
    flat,
    overlaps,
    own_sizes,
)
from numpyro_partitions._src.posterior.traces import partition_traces

#: Distances that differ by less than this are taken to tie.
_TIE = 1e-12
#: Keeps a product such as 0.07 * 100 from rounding up to the next whole number.
_ROUNDING = 1e-9


class Scores(NamedTuple):
    """Pairwise scores, each with one value for each draw."""

    precision: np.ndarray  #: the share of the linked pairs that are true pairs
    recall: np.ndarray  #: the share of the true pairs that are linked
    f1: np.ndarray  #: the harmonic mean of precision and recall
    fnr: np.ndarray  #: false negative rate, 1 - recall
    fdr: np.ndarray  #: false discovery rate, 1 - precision


class CredibleBall(NamedTuple):
    """A credible ball. Each bound is an array [partitions, items], since draws can tie."""

    radius: float
    horizontal: np.ndarray  #: the draws in the ball farthest from its centre
    upper: np.ndarray  #: the farthest of the ball's draws that have the fewest clusters
    lower: np.ndarray  #: the farthest of the ball's draws that have the most clusters


class PairCounts(NamedTuple):
    """The numbers of pairs of items that share a cluster."""

    in_draw: np.ndarray  # for each draw
    in_labels: float
    in_both: np.ndarray


def pair_counts(draws: np.ndarray, labels: np.ndarray) -> PairCounts:
    """Count the pairs joined by each draw, by `labels`, and by both.

    `draws` must come from `as_draws`, and `labels` from `as_partition`.
    """

    def pairs(sum_of_sizes: np.ndarray) -> np.ndarray:
        # The items' cluster sizes count each pair twice, and each item once with itself.
        return (sum_of_sizes - labels.size) / 2

    in_draw, in_both = [], []
    for sizes, shared in overlaps(draws, labels):
        in_draw.append(pairs(sizes.sum(1)))
        in_both.append(pairs(shared.sum(1)))
    return PairCounts(
        in_draw=_by_draw(in_draw, draws),
        in_labels=float(pairs(own_sizes(labels).sum())),
        in_both=_by_draw(in_both, draws),
    )


def _by_draw(chunks: list[np.ndarray], draws: np.ndarray) -> np.ndarray:
    """One value for each draw, in the shape of the draws; a scalar for a single partition."""
    return np.concatenate(chunks).reshape(draws.shape[:-1])[()]


def _ratio(top: np.ndarray, bottom: np.ndarray | float) -> np.ndarray:
    """`top / bottom`, or 1 where `bottom` is zero."""
    is_zero = bottom == 0
    safe_bottom = np.where(is_zero, 1.0, bottom)
    return np.where(is_zero, 1.0, top / safe_bottom)[()]


def _prepare(draws: ArrayInput, labels: ArrayInput, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Check the draws and the labels. If `draws` is one partition, its labels may be names."""
    if isinstance(draws, list):
        is_single = bool(draws) and np.isscalar(draws[0])
    else:
        is_single = getattr(draws, "ndim", None) == 1
    checked = as_partition(draws, name="draws") if is_single else as_draws(draws)
    order = order_by_labels(labels_of(labels), labels_of(draws) if is_single else None, f"`{name}`")
    if order is not None:
        labels = np.asarray(labels)[order]
    return checked, as_partition(labels, checked.shape[-1], name)


def adjusted_rand(draws: ArrayInput, labels: ArrayInput) -> np.ndarray:
    """The adjusted Rand index of each draw with `labels`: 1 if equal, about 0 by chance.

    Reference: Hubert and Arabie (1985), *Comparing partitions*.

    >>> float(adjusted_rand([0, 0, 1, 1], [0, 0, 1, 2]).round(3))
    0.571
    """
    draws, labels = _prepare(draws, labels, "labels")
    drawn, given, both = pair_counts(draws, labels)
    all_pairs = max(labels.size * (labels.size - 1) / 2, 1)
    chance = drawn * (given / all_pairs)
    return _ratio(both - chance, (drawn + given) / 2 - chance)


def distance(draws: ArrayInput, labels: ArrayInput, metric: str = "vi") -> np.ndarray:
    r"""The distance of one partition, or of each draw, from `labels`.

    :param metric: ``"vi"``, the variation of information :math:`2H(c, z) - H(c) - H(z)` in bits
        (Meila, 2007), where :math:`H` is the entropy of a random item's cluster in `labels`
        :math:`c`, in the draw :math:`z`, or in both; ``"binder"``, :math:`2/n^2` times the number
        of pairs that only one of the two partitions joins; or ``"adjusted_rand"``, one minus that
        index.

    >>> distance([[0, 0, 1, 1], [0, 0, 0, 0]], [7, 7, 3, 3]).tolist()
    [0.0, 1.0]
    """
    if metric == "adjusted_rand":
        return 1 - adjusted_rand(draws, labels)
    draws, labels = _prepare(draws, labels, "labels")
    if metric == "binder":
        drawn, given, both = pair_counts(draws, labels)
        return 2 * (drawn + given - 2 * both) / labels.size**2
    if metric != "vi":
        raise ValueError(f"`metric` must be 'vi', 'binder' or 'adjusted_rand', not {metric!r}.")
    own = own_sizes(labels)
    bits = [np.log2(size * own / joint**2).mean(1) for size, joint in overlaps(draws, labels)]
    return _by_draw(bits, draws)


def pairwise_scores(draws: ArrayInput, truth: ArrayInput) -> Scores:
    """Score the pairs that one partition, or each draw, links against the true pairs.

    A partition *links* two items if it puts them in one cluster. With no links precision is 1, and
    with no true pairs recall is 1. Posterior error rates are the means over draws, such as
    ``scores.fnr.mean()``.

    :param truth: the true cluster of each item, as numbers or names.

    >>> scores = pairwise_scores([0, 0, 0, 1], ["a", "a", "b", "c"])
    >>> float(scores.recall), float(scores.f1)
    (1.0, 0.5)
    """
    linked, true, both = pair_counts(*_prepare(draws, truth, "truth"))
    precision, recall = _ratio(both, linked), _ratio(both, true)
    return Scores(precision, recall, _ratio(2 * both, linked + true), 1 - recall, 1 - precision)


def confidence(draws: ArrayInput, estimate: ArrayInput, *, exact: bool = False) -> np.ndarray:
    r"""How well the draws support each item's cluster in `estimate`, from 0 to 1.

    This is the mean over draws of :math:`|C_i \cap Z_i| / |C_i \cup Z_i|`, where :math:`C_i` and
    :math:`Z_i` are the item's clusters in the estimate and in the draw.

    :param exact: give :math:`P(Z_i = C_i)` instead, the probability that the item's cluster has
        exactly the estimated items. This suits small clusters; for large ones it is near 0.

    >>> draws = [[0, 0, 1], [0, 1, 2]]
    >>> confidence(draws, [0, 0, 1]).tolist(), confidence(draws, [0, 0, 1], exact=True).tolist()
    ([0.75, 0.75, 1.0], [0.5, 0.5, 1.0])
    """
    draws, estimate = _prepare(draws, estimate, "estimate")
    own = own_sizes(estimate)
    total = np.zeros(estimate.size)
    for size, joint in overlaps(draws, estimate):
        union = size + own - joint
        agreement = joint == union if exact else joint / union
        total += agreement.sum(0)
    return total / len(flat(draws))


def credible_ball(
    draws: ArrayInput, estimate: ArrayInput, level: float = 0.95, metric: str = "vi"
) -> CredibleBall:
    """The smallest ball around `estimate` that holds a share `level` of the draws, and its bounds.

    Reference: Wade and Ghahramani (2018), *Bayesian cluster analysis: point estimation and
    credible balls*.

    :param metric: as in :func:`distance`.

    >>> ball = credible_ball([[0, 0, 1, 1], [0, 0, 0, 0], [0, 0, 1, 2]], [0, 0, 1, 1])
    >>> ball.radius, ball.upper.tolist(), ball.lower.tolist()
    (1.0, [[0, 0, 0, 0]], [[0, 0, 1, 2]])
    """
    check_level(level)
    rows = flat(as_draws(draws))
    distances = distance(rows, as_partition(estimate, rows.shape[1]), metric)
    num_inside = max(int(np.ceil(level * len(rows) - _ROUNDING)), 1)
    radius = np.sort(distances)[num_inside - 1]
    is_inside = distances <= radius + _TIE
    num_clusters = partition_traces(rows)["num_clusters"]

    def farthest(among: np.ndarray) -> np.ndarray:
        is_farthest = among & (distances >= distances[among].max() - _TIE)
        partitions = [canonical(row) for row in rows[is_farthest]]
        distinct = {partition.tobytes(): partition for partition in partitions}
        return np.stack(list(distinct.values()))

    return CredibleBall(
        float(radius),
        horizontal=farthest(is_inside),
        upper=farthest(is_inside & (num_clusters == num_clusters[is_inside].min())),
        lower=farthest(is_inside & (num_clusters == num_clusters[is_inside].max())),
    )
