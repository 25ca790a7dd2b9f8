import jax
from jax import export, random
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.teams.chain import run_chain
from numpyro_partitions._src.teams.chain_proposals import MOVES, Proposer
from numpyro_partitions._src.teams.design import GroupDesign
from numpyro_partitions._src.teams.distribution import ERPM, even_groups
from numpyro_partitions._src.teams.limits import Limits
from numpyro_partitions.partitions import canonical
from numpyro_partitions.terms import group
from tests.exact import LEVEL, assert_matches, chi_square_p, rows_of
from tests.teams.helpers import AGE, COEF, LANGUAGE, enumerated, four_terms

slow = pytest.mark.slow


def run(design, coef, starts, steps, moves=MOVES):
    def chain(key, labels):
        return canonical(run_chain(design, jnp.asarray(coef, float), key, labels, steps, moves))

    return np.asarray(jax.jit(jax.vmap(chain))(random.split(random.key(0), len(starts)), starts))


def invariance_p(moves, terms=None, coef=COEF, **limits):
    terms = terms or four_terms(7)
    states, _, probs, _ = enumerated(7, terms, coef, **limits)
    starts = np.random.default_rng(0).choice(len(probs), 50_000, p=probs)
    ends = rows_of(
        run(GroupDesign.of(terms, Limits.of(7, **limits)), coef, states[starts], 10, moves), states
    )
    assert np.mean(ends != starts) > 0.3
    return chi_square_p(ends, probs)


@pytest.mark.parametrize("move", MOVES)
def test_each_move_keeps_the_distribution(move):
    assert invariance_p([move]) > LEVEL


@slow
def test_the_check_fails_without_the_hastings_term(monkeypatch):
    monkeypatch.setattr(Proposer, "log_hastings", lambda *_: 0.0)
    assert invariance_p(MOVES) < LEVEL


def test_terms_of_members_and_of_the_whole_under_limits_on_the_count():
    terms = [group.number_attributes(LANGUAGE[:7]), group.custom(jnp.max, AGE[:7])]
    terms += [group.sizes_squared_norm(), group.product_sizes(), group.alter(AGE[:7])]
    coef = np.array([0.6, -0.05, 0.2, -0.1, 0.01])
    assert invariance_p(MOVES, terms, coef, max_size=5, min_groups=2, max_groups=4) > LEVEL


def test_ten_people_in_groups_of_two_to_five_match_enumeration():
    states, _, probs, _ = enumerated(10, four_terms(10), COEF, min_size=2, max_size=5)
    d = ERPM(10, four_terms(10), COEF, 2, 5, exact=False, num_steps=200)
    assert_matches(d.sample(random.key(0), (30_000,)), states, probs)


@pytest.mark.parametrize(
    ("n", "low", "high"),
    [(20, 4, 5), pytest.param(56, 7, 8, marks=slow)],
)
def test_the_chain_crosses_between_numbers_of_groups_under_tight_limits(n, low, high):
    # With 4 or 5 members, only a re-deal of all four groups of 5 leads to five groups of 4.
    limits = Limits.of(n, low, high)
    counts = np.arange(limits.min_groups, limits.max_groups + 1)

    def log_ways(k):
        big = n - k * low
        sizes = [low] * (k - big) + [high] * big
        return -sum(np.log(np.arange(1.0, s + 1)).sum() for s in (*sizes, big, k - big))

    ways = np.array([log_ways(k) for k in counts])
    coef = (ways[0] - ways[-1]) / (counts[-1] - counts[0])
    starts = np.tile(even_groups(limits, 1), (2000, 1))
    ends = run(GroupDesign.of([group.num_groups()], limits), [coef], starts, 1500).max(1) + 1
    logits = ways + coef * counts
    assert chi_square_p(ends - counts[0], np.exp(logits - logits.max())) > LEVEL


@slow
def test_groups_of_one_fixed_size():
    states, _, probs, _ = enumerated(9, four_terms(9), COEF, min_size=3, max_size=3)
    d = ERPM(9, four_terms(9), COEF, 3, 3, exact=False, num_steps=200)
    assert_matches(d.sample(random.key(0), (20_000,)), states, probs)


@slow
@pytest.mark.optimised
def test_large_groups_without_limits_match_the_size_recursion():
    # `same_ind` of one category counts the people who are not alone, on every width of padding.
    n, ones = 40, np.ones(40)
    terms = [group.sum_log_factorials(), group.num_groups()]
    exact = ERPM(n, [*terms, group.isolates()], [1.0, 0.5, -0.7])
    chain = ERPM(n, [*terms, group.same_ind(ones)], [1.0, 0.5, 0.7], num_steps=1500)
    wanted, found = (np.max(d.sample(random.key(0), (1500,)), 1) for d in (exact, chain))
    assert abs(found.mean() - wanted.mean()) < 4 * np.sqrt((found.var() + wanted.var()) / 1500)


def test_a_chain_that_xla_can_fold_away_still_runs():
    d = ERPM(1, [group.num_groups()], [0.0], exact=False)
    assert jax.jit(lambda: d.sample_one(random.key(0)))().tolist() == [0]


@pytest.mark.parametrize("exact", [False, True])
def test_the_batched_draws_of_an_accelerator_match_enumeration(exact):
    states, _, probs, _ = enumerated(6, four_terms(6), COEF, max_size=4)
    d = ERPM(6, four_terms(6), COEF, max_size=4, exact=exact, num_steps=100)
    with compiling_for("gpu"):
        assert_matches(d.sample(random.key(0), (5000,)), states, probs)


def test_the_batched_chain_lowers_for_cuda():
    d = ERPM(20, [*four_terms(20), group.range(AGE[:20])], [*COEF, 0.1], 2, 5)

    def lowered(platform):
        with compiling_for(platform):
            draw = jax.jit(lambda key: d.sample(key, (3,)))
            return export.export(draw, platforms=["cuda"])(random.key(0)).mlir_module()

    batched_pool = f"tensor<3x{Proposer(d.design.limits, MOVES).pool_size}x3xi32>"
    assert batched_pool in lowered("gpu") and batched_pool not in lowered("cpu")
