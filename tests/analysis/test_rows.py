"""A function cut into rows, against the function itself at every labelling."""

import itertools

import jax
from jax import lax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
import numpy as np
import pytest

from numpyro_partitions._src.analysis.graph import graph_of
from numpyro_partitions._src.analysis.pair_terms import PairTerm
from numpyro_partitions._src.analysis.rows import find_rows, with_distinct_ends
from numpyro_partitions._src.analysis.slicing import MixedLabelsError
from numpyro_partitions._src.kernels.moves.pair_rates import PairRates, TermAtValues

# Every axis has the length of the labels, so that no mistake shows in a shape.
N = 4
LABELLINGS = np.array(list(itertools.product(range(N), repeat=N)), np.int32)
SITE, DATA = np.random.default_rng(0).normal(size=(2, N, N)).astype(np.float32)
TRIANGLE = np.tril(DATA) + 5 * np.eye(N, dtype=np.float32)
GROUP = np.array([2, 0, 3, 3, 0, 2, 2])  # uneven, in no order, and without item 1
SOURCE, TARGET = np.array([[0, 3, 1, 1, 2, 1], [1, 0, 0, 1, 3, 0]])
UPPER = np.triu(np.ones((N, N), bool), 1)
TIES = (DATA > 0.6).astype(np.float32)


def bernoulli(logits, ties=TIES):
    return ties * logits - jnp.logaddexp(0.0, logits)


# Each case has a function of the labels `z` and a site `w`, and the axes of `w` that are slots.
ONE_LABEL = {
    "a look-up": (lambda z, w: w[z] * DATA, (0,)),
    "a column of a look-up": (lambda z, w: w[z][:, 1] * w[z, 2] * DATA[0], (0,)),
    "the slots on the last axis": (lambda z, w: jnp.exp(w)[:, z] * DATA, (1,)),
    "a transpose": (lambda z, w: w.T[z].T * DATA, (1,)),
    "a sum over columns": (lambda z, w: jnp.sin((w[z] * DATA).sum(1)), (0,)),
    "an einsum": (lambda z, w: jnp.sin(jnp.einsum("nd,nd->n", DATA, w[z])), (0,)),
    "a product on the right": (lambda z, w: jnp.sin(w[z] @ DATA), (0,)),
    "a product on the left": (lambda z, w: jnp.sin(DATA @ w[z].T), (0,)),
    "every slot's score": (lambda z, w: (DATA @ w.T)[jnp.arange(N), z], (0,)),
    "each item's own row": (lambda z, w: jnp.take_along_axis(DATA @ w, z[:, None], 1), (1,)),
    "take": (lambda z, w: jnp.take(w, z, axis=0) * DATA, (0,)),
    "vmap": (lambda z, w: jax.vmap(lambda k, x: w[k] @ x)(z, DATA), (0,)),
    "a one-hot product": (lambda z, w: jnp.sin(jax.nn.one_hot(z, N) @ w + DATA), (0,)),
    "a one-hot sum": (lambda z, w: (jax.nn.one_hot(z, N) * (DATA * w[0])).sum(1), (1,)),
    "a reshape that keeps the items": (lambda z, w: (w[z] * DATA).reshape(N, 2, 2), (0,)),
    "a reshape that does not": (lambda z, w: w[z].ravel() * DATA.ravel(), (0,)),
    "a repeat": (lambda z, w: jnp.repeat(w[z, 0], N) * DATA.ravel(), (0,)),
    "a tile": (lambda z, w: jnp.tile(w[z, 0], N) * DATA.ravel(), (0,)),
    "a reversal": (lambda z, w: w[z][::-1] * DATA, (0,)),
    "a slice of the items": (lambda z, w: w[z[1::2]] * DATA[:2], (0,)),
    "columns joined": (lambda z, w: jnp.sin(jnp.hstack([w[z], DATA]).cumsum(1)), (0,)),
    "columns stacked": (lambda z, w: jnp.stack([w[z, 0], DATA[0]], 1).prod(1), (0,)),
    "a padded row": (lambda z, w: jnp.pad(w[z], [(0, 0), (1, 0)]).max(1) * DATA[0], (0,)),
    "a column set": (lambda z, w: w[z].at[:, 0].set(1.0) * DATA, (0,)),
    "a solve for each item": (
        lambda z, w: solve_triangular(TRIANGLE, (w[z] - DATA).T, lower=True) ** 2,
        (0,),
    ),
    "a transposed solve": (
        lambda z, w: solve_triangular(TRIANGLE, (w[z] - DATA).T, "T", True, unit_diagonal=True),
        (0,),
    ),
    "an upper solve on the right": (
        lambda z, w: lax.linalg.triangular_solve(TRIANGLE.T, w[z] - DATA) * DATA,
        (0,),
    ),
    "a running sum at a column": (lambda z, w: w[z].cumsum(1)[np.arange(N), GROUP[:N]], (0,)),
    "a look-up in running sums": (lambda z, w: w.cumsum(1)[z, GROUP[:N]], (0,)),
    "a nested jit": (jax.jit(lambda z, w: jnp.exp(w[z]) * DATA), (0,)),
    "a total": (lambda z, w: jnp.sum(w[z] * DATA), (0,)),
    "labels by group": (lambda z, w: w[z[GROUP], 0] * np.arange(7), (0,)),
    "atoms by group": (lambda z, w: w[z][GROUP] * np.arange(7)[:, None], (0,)),
    "groups in two ways": (lambda z, w: w[z, 0][GROUP] * w[z[GROUP.copy()], 1], (0,)),
    "groups in a matrix": (lambda z, w: w[z[GROUP[:6].reshape(2, 3)], 0] * DATA[:2, :3], (0,)),
    "groups from the end": (lambda z, w: w[z[GROUP - 4], 0] * np.arange(7), (0,)),
    "a filled group": (lambda z, w: jnp.take(w[z, 0], GROUP + 1, fill_value=2.0), (0,)),
    "a column by the data": (lambda z, w: w[z[GROUP], GROUP[::-1]], (0,)),
    "sorted atoms": (lambda z, w: jnp.sort(w[0])[z] * DATA[0], None),
    "centred atoms": (lambda z, w: (w - w.mean(0))[z] * DATA, None),
    "a reference slot": (lambda z, w: (w[z] - w[0]) * DATA, None),
    "a shifted label": (lambda z, w: w[(z + 1) % N] * DATA, None),
    "a shared last slot": (lambda z, w: w[jnp.minimum(z, 2)] * DATA, None),
    "both axes": (lambda z, w: w[z, z] * DATA[0], None),
    "a shifted one-hot": (lambda z, w: (z[:, None] == jnp.arange(N) + 1) @ w * DATA, None),
    "all but one-hot": (lambda z, w: (1 - jax.nn.one_hot(z, N)) @ w * DATA, None),
}
TWO_LABELS = {
    "a matrix": (lambda z, w: bernoulli(w[z[:, None], z]), (0, 1)),
    "rows and then columns": (lambda z, w: bernoulli(w[z][:, z], TIES.T), (0, 1)),
    "one-hot on both sides": (
        lambda z, w: bernoulli(jax.nn.one_hot(z, N) @ w @ jax.nn.one_hot(z, N).T),
        (0, 1),
    ),
    "a mask over half": (lambda z, w: jnp.where(UPPER, bernoulli(w[z[:, None], z]), 0.0), (0, 1)),
    "a mirrored matrix": (
        lambda z, w: bernoulli((jnp.triu(w) + jnp.triu(w, 1).T)[z[:, None], z]),
        (0, 1),
    ),
    "sorted labels": (
        lambda z, w: bernoulli(w[jnp.minimum(z[:, None], z), jnp.maximum(z, z[:, None])]),
        (0, 1),
    ),
    "the upper pairs": (lambda z, w: bernoulli(w[z[:, None], z])[np.nonzero(UPPER)], (0, 1)),
    "a list with repeats": (lambda z, w: w[z[SOURCE], z[TARGET]] * np.arange(6), (0, 1)),
    "real weights": (lambda z, w: (w[z[:, None], z] - DATA) ** 2, (0, 1)),
    "neighbours in a chain": (lambda z, w: w[z[:-1], z[1:]], (0, 1)),
    "same or not": (lambda z, w: bernoulli(jnp.where(z[:, None] == z, w[0, 0], w[0, 1])), None),
    "a sum of two atoms": (lambda z, w: bernoulli(w[z, 0][:, None] + w[z, 1]), None),
}
MIXED = {
    "reduce_sum": lambda z, w: jnp.sin(w[z].sum(0)),
    "reduce_max": lambda z, w: w[z] - w[z].max(),
    "dot_general": lambda z, w: DATA @ w[z],
    "cumsum": lambda z, w: jnp.cumsum(w[0][z]),
    "sort": lambda z, w: jnp.sort(w[0][z]) * DATA[0],
    "triangular_solve": lambda z, w: solve_triangular(TRIANGLE, w[z], lower=True),
    "scatter": lambda z, w: w[0] * jnp.bincount(z, length=N)[z],
    "scan": lambda z, w: lax.scan(lambda total, k: (total + w[0, k],) * 2, 0.0, z)[1],
    "gather": lambda z, w: w[0][z[z]],
}


def rows_of(function):
    (output,) = graph_of(jax.make_jaxpr(function)(LABELLINGS[0], SITE), ["z", "w"])
    return with_distinct_ends(find_rows(output, "z", N))


def totals(function):
    return jax.jit(jax.vmap(lambda z: function(z, jnp.asarray(SITE)).sum()))(LABELLINGS)


@pytest.mark.parametrize("name", ONE_LABEL | TWO_LABELS)
def test_the_rows_add_up_to_the_function(name):
    function, axes = (ONE_LABEL | TWO_LABELS)[name]
    found = rows_of(function)
    assert len(found.ends) == (1 if name in ONE_LABEL else 2)
    assert found.slot_axes()["w"] == axes

    def of_row(rows, inputs, slots):
        if axes is None:
            return rows.log_prob(inputs, slots)
        by_slot = jnp.moveaxis(SITE, axes, range(len(axes)))
        return rows.log_prob(inputs, slots, [{"w": by_slot[*x]} for x in (slots, slots[::-1])])

    def total(z):
        # Rows that have only atoms of `w` must not need the site itself.
        values = {"w": jnp.asarray(SITE if axes is None else np.nan * SITE)}
        rows, slots = found.at(values), [z[items] for items in found.items_of_rows(values)]
        return jax.vmap(lambda *row: of_row(rows, *row))(rows.inputs, slots).sum()

    np.testing.assert_allclose(jax.jit(jax.vmap(total))(LABELLINGS), totals(function), atol=2e-5)


@pytest.mark.parametrize("has_table", [True, False])
@pytest.mark.parametrize("name", ["a mask over half", "a list with repeats", "a matrix"])
def test_entries_against_a_background_add_up_to_the_function(name, has_table):
    function, _ = TWO_LABELS[name]
    listed = PairTerm.of(rows_of(function), N)
    assert listed.background_weights.any() == (name != "a list with repeats")

    def total_and_odds(z):
        term = TermAtValues(listed, {"w": jnp.asarray(SITE)}, N)
        term.has_table = has_table
        odds = PairRates.of_term(term, {}).log_odds(z, jnp.array([3, 1]))
        return term.of_cells(z)({}).sum(), odds

    found, odds = jax.jit(jax.vmap(total_and_odds))(LABELLINGS)
    expected = np.asarray(totals(function))
    np.testing.assert_allclose(found, expected, atol=2e-5)
    by_label = expected.reshape([N] * N)
    for item in range(N):
        change = np.take(by_label, [1], item) - np.take(by_label, [3], item)
        np.testing.assert_allclose(odds[:, item], (change + 0 * by_label).ravel(), atol=2e-5)


@pytest.mark.parametrize("operation", MIXED)
def test_a_function_that_mixes_labels_has_no_rows(operation):
    with pytest.raises(MixedLabelsError, match=operation):
        rows_of(MIXED[operation])
