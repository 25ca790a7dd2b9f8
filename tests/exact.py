"""Comparing draws with an enumerated distribution."""

import numpy as np
from scipy import stats

#: A correct sampler fails one comparison in 10,000.
LEVEL = 1e-4


def chi_square_p(cells, probs):
    """The p-value of independent draws of cell numbers against `probs`; rare cells are pooled."""
    probs = np.asarray(probs, float)
    observed = np.bincount(np.asarray(cells).ravel(), minlength=probs.size)
    if observed[probs == 0].any():
        return 0.0
    expected = observed.sum() * probs / probs.sum()
    order = np.argsort(expected)
    cut = max(np.sum(expected < 10), np.searchsorted(np.cumsum(expected[order]), 10) + 1)
    observed, expected = (
        np.append(x[order[cut:]], x[order[:cut]].sum()) for x in (observed, expected)
    )
    return stats.chisquare(observed, expected).pvalue


def rows_of(draws, states):
    """For each draw, its row in `states`. Both hold small non-negative integers."""
    states = np.asarray(states)
    digits = (states.max() + 1) ** np.arange(states.shape[1], dtype=np.int64)
    order = np.argsort(states @ digits)
    draws = np.asarray(draws).reshape(-1, states.shape[1])
    found = np.searchsorted((states @ digits)[order], draws @ digits)
    rows = order[np.minimum(found, len(order) - 1)]
    assert np.array_equal(states[rows], draws), "a draw lies outside the enumerated states"
    return rows


def assert_matches(draws, states, probs):
    """Independent `draws` follow `probs` over the rows of `states`."""
    p = chi_square_p(rows_of(draws, states), probs)
    assert p > LEVEL, f"chi-square p = {p:.2g}"
