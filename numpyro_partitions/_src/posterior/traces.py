"""*Traces*: numbers that describe each draw of a partition, whatever its labels."""

from collections.abc import Iterator

import numpy as np
from scipy.special import entr

from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.posterior.draws import as_draws, cluster_ids

TRACES = ("num_clusters", "largest_cluster", "entropy", "gini")


def size_tables(draws: np.ndarray) -> Iterator[np.ndarray]:
    """For chunks of draws from `as_draws`, the counts of clusters by size, as [rows, sizes].

    Column 0 is for size 1.
    """
    for ids in cluster_ids(draws):
        sizes = np.bincount(ids.ravel())
        row = np.searchsorted(ids.max(axis=1), np.arange(sizes.size))  # of each cluster
        width = sizes.max() + 1
        table = np.bincount(row * width + sizes, minlength=len(ids) * width)
        yield table.reshape(len(ids), width)[:, 1:]


def partition_traces(draws: ArrayInput) -> dict[str, np.ndarray]:
    r"""Four numbers for each draw, from its cluster sizes :math:`n_1, \dots, n_k`.

    They are ``num_clusters``; ``largest_cluster``; ``entropy``,
    :math:`-\sum_j (n_j/n) \log_2 (n_j/n)` in bits; and ``gini``,
    :math:`\sum_{j,l} |n_j - n_l| / (2kn)`.

    >>> {name: float(value) for name, value in partition_traces([0, 0, 1, 1]).items()}
    {'num_clusters': 2.0, 'largest_cluster': 2.0, 'entropy': 1.0, 'gini': 0.0}
    """
    draws = as_draws(draws)
    chunks = [traces_of_table(table, draws.shape[-1]) for table in size_tables(draws)]
    return {
        name: np.concatenate([chunk[name] for chunk in chunks]).reshape(draws.shape[:-1])
        for name in TRACES
    }


def traces_of_table(table: np.ndarray, num_items: int) -> dict[str, np.ndarray]:
    """The traces of some draws, from their counts of clusters by size from 1."""
    sizes = np.arange(1, table.shape[1] + 1)
    num_clusters = table.sum(1)
    # Two clusters' sizes differ by the number of thresholds that fall between them.
    num_up_to = table.cumsum(1)
    num_above = num_clusters[:, None] - num_up_to
    sum_of_differences = (num_up_to * num_above).sum(1)
    # A running sum rounds alike for draws with the same sizes, however wide their chunks' tables.
    nats = (table * entr(sizes / num_items)).cumsum(1)[:, -1]
    return {
        "num_clusters": num_clusters,
        "largest_cluster": np.where(table > 0, sizes, 0).max(1),
        "entropy": nats / np.log(2),
        "gini": sum_of_differences / (num_clusters * num_items),
    }


def counts_by_size(draws: ArrayInput, max_size: int | None = None) -> np.ndarray:
    """The number of clusters of size 1, 2, ..., `max_size` in each draw.

    :param max_size: by default the largest size that occurs. Larger clusters are not counted.

    >>> counts_by_size([[0, 0, 1], [0, 1, 2]]).tolist()
    [[1, 1], [3, 0]]
    """
    draws = as_draws(draws)
    if max_size is not None:
        max_size = check_count("max_size", max_size)
    tables = [table[:, :max_size].copy() for table in size_tables(draws)]
    width = max_size or max(table.shape[1] for table in tables)
    padded = [np.pad(table, [(0, 0), (0, width - table.shape[1])]) for table in tables]
    return np.concatenate(padded).reshape(*draws.shape[:-1], width)


def lorenz_curves(draws: ArrayInput, grid: np.ndarray) -> np.ndarray:
    """For each u in `grid`, the share of items in the smallest fraction u of the clusters.

    The result is [draws, grid].
    """
    curves = []
    for table in size_tables(as_draws(draws)):
        for counts in table:
            used = np.flatnonzero(counts)
            clusters = np.append([0], counts[used].cumsum())
            items = np.append([0], (counts[used] * (used + 1)).cumsum())
            curves.append(np.interp(grid, clusters / clusters[-1], items / items[-1]))
    return np.stack(curves)
