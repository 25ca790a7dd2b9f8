from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest

from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.trees import branches
from numpyro_partitions._src.trees.data import read_trees
from numpyro_partitions._src.trees.distribution import TreeAnnotations
from tests.contract import check_distribution
from tests.exact import assert_matches
from tests.trees import helpers
from tests.trees.helpers import PROBS, model

FOREST = helpers.small_forest()
OWN = np.stack([PROBS, PROBS[::-1]])
CERTAIN = np.array([0.6, 0.0, 0.3, 0.2, 0.0, 0.0, 1.0])


@pytest.mark.slow
def test_contract():
    check_distribution(lambda p: model(FOREST, p[..., None, :]).to_event(1), PROBS)


@pytest.mark.parametrize(
    ("probs", "rates"),
    [(PROBS, False), (CERTAIN, False), (OWN * [5, 0, 3, 0.5, 1, 1, 1], True)],
    ids=["shared", "zeros", "rates-per-tree"],
)
def test_against_the_sum_over_all_states(probs, rates, x64):
    fitted, value = model(FOREST, probs, rates=rates), FOREST.annotations
    log_probs, nodes, held_out = (
        np.asarray(f(value)) for f in (fitted.log_prob, fitted.node_probs, fitted.leave_one_out)
    )
    for at, (tree, p) in enumerate(zip(FOREST.trees, np.broadcast_to(probs, (2, 7)), strict=True)):
        case = tree, helpers.independent_prior(tree, p, rates), p[4:6], value[at]
        likelihood, expected = helpers.posterior(*case)
        np.testing.assert_allclose(log_probs[at], np.log(likelihood), atol=1e-12)
        np.testing.assert_allclose(nodes[FOREST.nodes["tree"] == at], expected[:, 0], atol=1e-12)
        own = held_out[at, FOREST.is_leaf[at]]
        np.testing.assert_allclose(own, helpers.held_out(*case)[:, 0], atol=1e-12)
    assert np.isnan(held_out[~FOREST.is_leaf]).all()


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_gradient_of_each_tree_beside_exact_zeros(platform, x64):
    probs, weights = OWN * [1, 0, 1, 1, 0, 1, 1], np.array([1.0, -2.0])

    def plain(probs):
        cases = zip(FOREST.trees, probs, FOREST.annotations, strict=True)
        return weights @ [helpers.plain_pruning(*case) for case in cases]

    both = jax.value_and_grad(lambda p: weights @ model(FOREST, p).log_prob(FOREST.annotations))
    with compiling_for(platform):
        value, found = jax.jit(both)(probs)
    assert value == pytest.approx(plain(probs), abs=1e-12)
    for at in map(tuple, np.argwhere(probs > 0)):
        step = np.zeros_like(probs)
        step[at] = 1e-6
        slope = (plain(probs + step) - plain(probs - step)) / 2e-6
        np.testing.assert_allclose(np.asarray(found)[at], slope, atol=1e-7)


def test_draws_follow_the_probabilities_of_traced_values():
    rows = np.array(list(product([0, 1], repeat=5)))
    values = np.where(FOREST.is_leaf, rows[:, None], -1)
    invalid = np.stack([rows[0], rows[0]])[None]
    both = jax.jit(lambda d, x: (d.log_prob(x), d.sample(jax.random.key(0), (20_000,))))
    log_probs, draws = map(np.asarray, both(model(FOREST, OWN), np.vstack([values, invalid])))
    assert log_probs[-1, 1] == -np.inf and (draws[:, ~FOREST.is_leaf] == -1).all()
    expected = [helpers.plain_pruning(FOREST.trees[0], OWN[0], row) for row in rows]
    np.testing.assert_allclose(log_probs[:-1, 0], expected, atol=1e-5)
    probs = np.exp(log_probs[:-1, :1] + log_probs[:-1:8, 1])  # of both trees together
    np.testing.assert_allclose(probs.sum(), 1, atol=1e-5)
    assert_matches(draws[:, FOREST.is_leaf], list(product([0, 1], repeat=7)), probs.ravel())


def test_impossible_and_absent_annotations():
    still = model(FOREST, np.array([0, 0, 0, 0, 0, 0, 0.25]))
    assert np.asarray(still.log_prob(FOREST.annotations)).tolist() == [-np.inf, -np.inf]
    np.testing.assert_allclose(still.log_prob(np.full(FOREST.shape, -1)), 0, atol=1e-7)


def test_a_ladder_and_a_star_of_ten_thousand_leaves_in_float32():
    star = "(" + ",".join(f"g{i}" for i in range(10_000)) + ");"
    labels = np.random.default_rng(0).integers(0, 2, (2, 10_000))
    forest = read_trees(helpers.ladder(10_000) + star).with_annotations(labels)

    def total(p):
        each = model(forest, p).log_prob(labels)
        return each.sum(), each

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(PROBS.astype(np.float32))
    expected = [
        helpers.plain_pruning(t, PROBS, x) for t, x in zip(forest.trees, labels, strict=True)
    ]
    assert max(expected) < -7000 and np.isfinite(gradient).all()
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("changes", [[0.2, 0.1, 0.3, 0.05], [0.2, 0, 0.3, 0]], ids=str)
def test_states_too_far_apart_for_one_exponent(changes):
    # The first 200 leaves make one state 1e100 times as likely as the other; the rest undo that.
    labels = np.repeat([[1, 0]], 200, axis=1)
    star = "((" + ",".join(f"g{i}" for i in range(400)) + "));"
    forest = read_trees(star).with_annotations(labels)
    probs = np.array([*changes, 0.1, 0.1, 0.4], np.float32)

    def value_and_gradient(platform):
        with compiling_for(platform):
            return jax.jit(jax.value_and_grad(lambda p: model(forest, p).log_prob(labels)[0]))(
                probs
            )

    (value, gradient), (_, wanted) = map(value_and_gradient, ["cpu", "gpu"])
    assert value == pytest.approx(helpers.plain_pruning(forest.trees[0], probs, labels[0]), 1e-5)
    np.testing.assert_allclose(gradient[probs > 0], wanted[probs > 0], rtol=1e-3, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_match_differences_of_a_batch_of_gradients(outer, x64):
    gradient = jax.grad(lambda p: model(FOREST, p).log_prob(FOREST.annotations).sum())
    steps = 1e-6 * np.eye(7)
    after, before = np.split(jax.jit(jax.vmap(gradient))(PROBS + np.vstack([steps, -steps])), 2)
    found = jax.jit(outer(gradient))(PROBS)
    np.testing.assert_allclose(found, (after - before) / 2e-6, atol=1e-6)


def test_both_ways_to_multiply_the_branches_of_paths_agree():
    gain, loss = np.random.default_rng(0).random((2, 5, 3), np.float32)
    in_pairs = jax.jit(branches._multiply_in_pairs)(gain, loss)
    np.testing.assert_allclose(in_pairs, jax.jit(branches._multiply_in_turn)(gain, loss), 1e-5)


def test_only_paths_to_annotations_are_visited():
    forest = read_trees(helpers.ladder(1000), {"leaf": ["g999", "g990"], "state": [1, 0]})
    assert len(model(forest, PROBS).layout(forest.annotations).rows) <= 4


def test_it_lowers_for_cuda():
    gradient = jax.jit(jax.grad(lambda p: model(FOREST, p).log_prob(FOREST.annotations).sum()))
    with compiling_for("gpu"):
        exported = jax.export.export(gradient, platforms=["cuda"])(PROBS.astype(np.float32))
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(FOREST, PROBS * 2), "`gain` must be a probability"),
        (lambda: model(FOREST, -PROBS, rates=True), "`gain` must be finite and >= 0"),
        (lambda: model(FOREST, np.tile(PROBS, (3, 1))), r"needs \(2,\), or \(2, 2\)"),
        (lambda: model(read_trees("(a:1,b)t;"), PROBS, rates=True), "leaf 'b' of tree 't' has no"),
        (lambda: model(FOREST.joint(1), PROBS), "JointTreeAnnotations"),
        (lambda: model(FOREST, PROBS).log_prob(FOREST.annotations * 2), "Leaf 'a' of tree 'one'"),
    ],
    ids=["probability", "rate", "shape", "length", "joint", "value"],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("small", [1e-12, 0.2])
def test_the_order_of_siblings_and_the_names_of_leaves_do_not_matter(small, tmp_path):
    def log_prob(newick, names):
        (tmp_path / "t.nhx").write_text(newick)
        table = pd.DataFrame({"leaf": list(names), "state": [1, 0, 1, 0]})
        forest = read_trees(tmp_path / "t.nhx", table)
        probs = np.array([small, small, 1 - small, small, small, small, 0.5])
        return float(model(forest, probs).log_prob(forest.annotations)[0])

    wanted = log_prob("((a,b)[&&NHX:D=Y],c,d);", "abcd")
    assert np.isfinite(wanted)
    assert log_prob("(w,(y,z)[&&NHX:D=Y],x);", "zyxw") == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("name", ["gain", "mislabel"])
def test_one_number_for_a_pair(name):
    def build(value):
        given = {"gain": [0.1, 0.1], "loss": [0.1, 0.1], "mislabel": [0, 0], name: value}
        return TreeAnnotations(helpers.small_forest(), **given, root=0.5)

    with pytest.raises(ValueError, match=rf"`{name}=\[0.2, 0.2\]`"):
        build(0.2)
    with pytest.raises(ValueError, match=rf"jnp.full\(2, {name}\)"):
        jax.eval_shape(build, 0.2)
