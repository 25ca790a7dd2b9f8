import itertools

import jax
from jax import random
import numpy as np
import numpyro
import pandas as pd
import pytest

from numpyro_partitions import data
from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.linkage.distortion import typos as typos_module
from numpyro_partitions.infer import AutoGibbs, PartitionGibbs
from tests.contract import check_distribution
from tests.exact import assert_matches
from tests.six_records import PROBS, RECORDS, linkage
from tests.trials import Trial, enumerate_posterior

slow = pytest.mark.slow
NAMES = pd.DataFrame(
    {
        "last": ["Meier", "Meyer", "MEIER ", "Maier", "Wolf", None],
        "first": ["Anna", "Ana", "Hanna", "Bo", "Anna", "Bo"],
    }
)
TEXT = data.encode_records(NAMES)
TYPOS = data.find_typos(TEXT)
BETA, SHARE = np.array([0.3, 0.5]), np.array([0.7, 0.4])


def channel(field):
    """p(x | y) as a dense matrix [y, x]."""
    size = TEXT.probs.shape[1]
    typo = np.zeros((size, size))
    for x, m in np.argwhere(TYPOS.sources[field] >= 0):
        typo[TYPOS.sources[field, x, m], x] = TYPOS.probs[field, x, m]
    distorted = SHARE[field] * typo + (1 - SHARE[field]) * TEXT.probs[field]
    return (1 - BETA[field]) * np.eye(size) + BETA[field] * distorted


def text(labels):
    return pdist.DistortedText(labels, TEXT.probs, BETA, TYPOS, SHARE)


def test_text_matches_the_sum_over_true_values(x64):
    run = jax.jit(lambda z: (text(z).log_prob(TEXT.codes), *text(z).true_values(TEXT.codes)))
    for labels in np.array([[0] * 6, range(6), [0, 0, 0, 3, 3, 5], [2, 1, 2, 1, 2, 1]]):
        log_prob, values, chances = run(labels)
        total = 0.0
        for label, field in itertools.product(set(labels), range(2)):
            seen, first = TEXT.codes[labels == label, field], np.argmax(labels == label)
            joint = TEXT.probs[field] * channel(field)[:, seen[seen >= 0]].prod(1)
            total += np.log(joint.sum())
            if seen.max() < 0:
                assert values[first, field] == -1
            else:
                best = joint[values[first, field]] / joint.sum(), chances[first, field]
                np.testing.assert_allclose(best, joint.max() / joint.sum())
        assert log_prob == pytest.approx(total, rel=1e-11)


def test_text_is_normalised_and_drawn_exactly():
    d, states = text(np.array([0, 0])), np.array(list(itertools.product(range(4), repeat=4)))
    probs = np.exp(jax.jit(d.log_prob)(states.reshape(-1, 2, 2)))
    assert probs.sum() == pytest.approx(1, rel=1e-5)
    assert_matches(d.sample(random.key(0), (20_000,)), states, probs)


def test_text_has_a_gradient_where_probs_are_padded():
    records = data.encode_records(NAMES.assign(few=["Al", "Ali", "Al", None, "Al", "Al"]))
    typos, labels = data.find_typos(records), np.array([0, 0, 0, 3, 3, 5])

    @jax.jit
    @jax.value_and_grad
    def log_prob(x):
        return pdist.DistortedText(labels, records.probs, x[0], typos, x[1]).log_prob(records.codes)

    x, step = np.array([0.3, 0.6]), np.diag([0.01, 0.01])
    slopes = [(log_prob(x + h)[0] - log_prob(x - h)[0]) / 0.02 for h in step]
    np.testing.assert_allclose(log_prob(x)[1], slopes, rtol=0.01)


@slow
def test_contract():
    def make(beta, share):
        return pdist.DistortedText(np.array([0, 1, 0, 0]), TEXT.probs, beta, TYPOS, share)

    check_distribution(make, BETA, SHARE)


def test_long_vocabularies_find_the_same_single_edits(monkeypatch):
    words = ["".join(w) for w in np.random.default_rng(0).choice(list("abcdefgh"), (400, 9))]
    edits = [w[: i % 9] + "z" + w[i % 9 + 1 :] for i, w in enumerate(words)]
    records = data.encode_records(pd.DataFrame({"word": words + edits}))
    every_pair = data.find_typos(records, similarity=0.85)
    monkeypatch.setattr(typos_module, "_ALL_PAIRS", 10)
    np.testing.assert_array_equal(
        data.find_typos(records, similarity=0.85).sources, every_pair.sources
    )
    np.testing.assert_array_equal(
        every_pair.sources[0, records.codes[:400, 0], 1], records.codes[400:, 0]
    )


RULES = {
    "source": (
        ["a", "a", "b", "b", None, "a"],
        lambda z: len({z[0], z[1], z[5]}) == 3 and z[2] != z[3],
    ),
    "blocks": ([[1], [1], [-1], [2], [2], [2]], lambda z: not {*z[:2]} & {*z[3:]}),
    "matches": ([[0, 2], [5, 2]], lambda z: z[0] == z[2] == z[5]),
    "non_matches": ([[0, 1], [4, 3], [4, 5]], lambda z: z[0] != z[1] and z[4] not in (z[3], z[5])),
}


def ruled(**rules):
    def model():
        z = numpyro.sample("z", pdist.CRP(6, 1.0))
        numpyro.sample("x", pdist.DistortedCategorical(z, PROBS, 0.5), obs=RECORDS)
        pdist.link_rules("rules", z, **rules)

    return model


@pytest.mark.parametrize("name", RULES)
def test_a_rule_conditions_the_posterior(name):
    rule, holds = RULES[name]
    states, free = enumerate_posterior(linkage(lambda: pdist.CRP(6, 1.0), 0.5), 6)
    wanted = free * [holds(z) for z in states.tolist()]
    ours = enumerate_posterior(ruled(**{name: rule}), 6)[1]
    np.testing.assert_allclose(ours, wanted / wanted.sum(), rtol=1e-4)


@slow
@pytest.mark.parametrize("name", RULES)
@pytest.mark.optimised
def test_the_kernel_keeps_each_rule(name):
    trial = Trial(PartitionGibbs(ruled(**{name: RULES[name][0]}), block_size=4), chains=3000)
    trial.assert_invariant(1)
    # Known matches make clusters larger than a block, which change by one pair move a draw.
    trial.assert_converges(150 if name == "matches" else 25)


@slow
def test_blocked_gibbs_on_text_beside_categories_and_rules():
    def model():
        z = numpyro.sample("z", pdist.ESCNB(6, 2.0, 0.5))
        numpyro.sample("names", text(z), obs=TEXT.codes)
        numpyro.sample("x", pdist.DistortedCategorical(z, PROBS, 0.7), obs=RECORDS)
        pdist.link_rules(
            "rules", z, source=[0, 1, 2, 3, 0, 1], matches=[[3, 5]], non_matches=[[1, 4]]
        )

    Trial(PartitionGibbs(model, moves=["blocked"], block_size=5)).assert_invariant()


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"source": [1, 2]}, "one row for each of 6"),
        ({"matches": [[0, 6]]}, "row numbers from 0 to 5"),
        ({"matches": [0, 1]}, "pairs of integers"),
        ({"matches": [[0, 1], [1, 2]], "non_matches": [[2, 0]]}, r"\[0, 1, 2\].*known non-match"),
        ({"matches": [[0, 1]], "source": [7] * 6}, "same source"),
        ({"matches": [[0, 1]], "source": np.c_[[7] * 6, range(6)]}, "same source"),
        ({"matches": [[0, 1]], "blocks": list("abcdef")}, "different blocks"),
    ],
)
def test_bad_rules(rules, message):
    with pytest.raises(ValueError, match=message):
        AutoGibbs(ruled(**rules)).explain()


def test_column_kinds():
    rng = np.random.default_rng(0)
    names = ["".join(w) for w in rng.choice(list("abcdef"), (50, 6))]
    table = pd.DataFrame({"id": range(50), "name": names, "year": rng.integers(1900, 2000, 50)})
    assert data.column_kinds(table) == {"id": "identifier", "name": "text", "year": "categorical"}
