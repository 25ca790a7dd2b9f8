"""The sampler of `resolve` against enumerations of the model that it states."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
from scipy.special import softmax

from numpyro_partitions import distributions as pdist
from numpyro_partitions._src.linkage import size_bands
from numpyro_partitions._src.linkage.comparing.pair_space import as_keys
from numpyro_partitions._src.linkage.engines.local import Engine
from numpyro_partitions._src.linkage.learning.weights import Listing
from numpyro_partitions._src.linkage.model import pair_model
from numpyro_partitions._src.linkage.rules import LinkRules
from numpyro_partitions._src.linkage.sampling import components, part
from numpyro_partitions._src.linkage.sampling.chains import PairChains, Plan
from numpyro_partitions._src.linkage.sampling.division import Division, Target
from numpyro_partitions._src.linkage.sampling.history import History, changes_between
from numpyro_partitions._src.linkage.sampling.local_rules import leaders
from numpyro_partitions._src.linkage.sampling.regions import Regions, rescued
from numpyro_partitions._src.linkage.sampling.size_weights import SizeWeights
from numpyro_partitions._src.linkage.sampling.subsets import draw_partitions
from numpyro_partitions._src.linkage.summary import history_run
from numpyro_partitions._src.linkage.summary.estimate import estimate_of, record_confidence
from numpyro_partitions._src.linkage.summary.history_run import HistoryRun
from numpyro_partitions.partitions import enumerate_partitions
from numpyro_partitions.summary import expected_loss, partition_traces
from tests.exact import LEVEL, assert_matches, chi_square_p, rows_of
from tests.linkage import five_records
from tests.linkage.given_draws import run_of
from tests.trials import enumerate_posterior

slow = partial(pytest.param, marks=pytest.mark.slow)
pytestmark = pytest.mark.optimised

# Six records are chained. Record 5 has one weak pair, so it is often in a cluster by another.
PAIRS = np.array([[0, 1], [0, 2], [1, 2], [2, 3], [0, 3], [3, 4], [1, 4], [4, 5]])
WEIGHTS = np.array([3.0, 0.7, -0.8, 1.5, 0.3, 2.0, 0.5, -1.2])
OTHER, THRESHOLD, DAMPING = -1.5, 1.0, 0.4
RULES = {
    "source": np.array([[0], [-1], [-1], [0], [-1], [-1]], np.int32),
    "non_matches": np.array([[0, 5]]),
    "matches": np.array([[1, 2]]),
}


class GivenWeights(NamedTuple):
    """A weigher that finds the weights in place of the listing's rarities."""

    num_records: int
    threshold: float = THRESHOLD

    def weights(self, listing):
        return listing.rarity


def target_of(num_records, pairs, weights, rules=None, prior="escd", threshold=THRESHOLD):
    count = len(pairs)
    patterns = np.zeros((1, 1), np.int8), np.zeros(count, np.int32)
    listing = Listing(as_keys(pairs), *patterns, np.float32(weights), np.zeros(count, bool))
    return Target(listing, GivenWeights(num_records, threshold), rules or {}, prior)


@pytest.fixture
def lenient(monkeypatch):
    """With the command's constants, unlisted pairs and the damping would hardly matter."""
    monkeypatch.setattr(part, "OTHER", OTHER)
    monkeypatch.setattr(part, "DAMPING", DAMPING)


def draws_of(target, num_samples, num_warmup=40, num_chains=2, start=None):
    chains = PairChains(target, Plan(0, num_chains, num_warmup, num_samples), Engine())
    last = chains.run(chains.first(start), lambda _: None, progress=False)
    return chains.history(last).draws()


def assert_follow(draws, states, probs):
    assert_matches(canonical(draws), states, probs)


def canonical(draws):
    is_leader = draws == np.arange(draws.shape[1])
    return np.take_along_axis(is_leader.cumsum(axis=1) - 1, draws, axis=1)


def one_part(target):
    cut = Division(target)
    (share,) = cut.shares(cut.first_progress(None, 1), None)
    return part._weighed(part.begin(share), target.weigher)


def under_size_weights(num_records, pairs, weights, rules, log_size_weights):
    states = enumerate_partitions(num_records)
    evidence = pdist.PairEvidence(
        states, pairs, weights, other=OTHER, threshold=THRESHOLD, damping=DAMPING
    )
    scores = np.array(evidence.log_prob(True), float)
    if rules:
        scores += np.asarray(LinkRules(states, **rules).log_prob(np.zeros((num_records, 0))))
    return states, softmax(scores + [log_size_weights[np.bincount(z)].sum() for z in states])


@pytest.mark.parametrize("rules", [None, slow(RULES)], ids=["free", "rules"])
@pytest.mark.parametrize("move", ["bundles", slow("splits and merges")])
def test_each_move_alone_draws_from_the_target(lenient, move, rules):
    size_weights = np.log([1, 1, 0.7, 2, 0.5, 3, 4])
    own = one_part(target_of(6, PAIRS, WEIGHTS, rules))
    seen = np.array([[0, 0, 0, 3, 3, 3], [0, 1, 1, 1, 1, 0]])
    bundles = own.progress.bundles.with_clusters_of(seen)
    assert bundles.doubts.size >= bundles.num_fixed + 4
    bundles = bundles._replace(doubts=np.resize([1, 0.005], bundles.doubts.size))
    own = own._replace(share=own.share._replace(least_rate=0.3))
    sweep = part._sweep(own, bundles)
    if move == "bundles":
        sweep = sweep._replace(attention=0 * sweep.attention)
    else:
        schedule = sweep.schedule._replace(rates=0 * sweep.schedule.rates)
        sweep = sweep._replace(schedule=schedule, attention=np.sign(sweep.attention))

    # Exact draws must stay exact, and most must move.
    states, probs = under_size_weights(6, PAIRS, WEIGHTS, rules, size_weights)
    rng = np.random.default_rng(0)
    starts = [leaders(z) for z in rng.choice(states, 4000, p=probs)]
    ends = starts
    for _ in range(3 if rules else 1):  # the rules refuse most proposals
        ends = [sweep.draw(rng, z, part._totals(own, z), size_weights, 10)[0][-1] for z in ends]
    assert_follow(np.array(ends), states, probs)
    assert np.mean(np.any(np.array(ends) != starts, axis=1)) > 0.5
    _, another = under_size_weights(6, PAIRS, WEIGHTS + 0.3, rules, size_weights)
    assert chi_square_p(rows_of(canonical(np.array(ends)), states), another) < LEVEL


@pytest.mark.parametrize("rules", [None, RULES], ids=["free", "rules"])
def test_the_draw_of_a_region_keeps_the_target(lenient, rules):
    size_weights = np.log([1, 1, 0.7, 2, 0.5, 3, 4])
    own = one_part(target_of(6, PAIRS, WEIGHTS, rules))
    seen = np.array([[0, 0, 0, 3, 3, 5], [0, 1, 1, 1, 1, 5]])
    regions = Regions.of(seen, own.ends, own.share.rules)
    assert regions.cells.tolist() == [0, 1, 1, 2, 2]

    states, probs = under_size_weights(6, PAIRS, WEIGHTS, rules, size_weights)
    starts = np.array([leaders(z) for z in states[probs > 0]])
    rng = np.random.default_rng(0)
    draw = partial(
        regions.draw, rng, gains=own.gains, scores=own.scores, log_size_weights=size_weights
    )
    # It is open where record 5 is alone and both atoms are whole, and elsewhere changes nothing.
    is_open = (states[:, 1] == states[:, 2]) & (states[:, 3] == states[:, 4])
    is_open &= states[:, 5] > states[:, :5].max(axis=1)
    for start in starts[~is_open[probs > 0]]:
        assert np.array_equal(draw(start), start)
    draws = np.array([draw(seen[0]) for _ in range(3000)])
    assert_follow(draws, states, probs * is_open / (probs @ is_open))


@pytest.mark.parametrize("rules", [None, {**RULES, "non_matches": np.array([[0, 4]])}])
def test_a_small_component_is_drawn_exactly(lenient, rules):
    pairs, weights = PAIRS[:-1], WEIGHTS[:-1]
    rules = rules and {**rules, "source": rules["source"][:5]}
    size_weights = np.log([1, 1, 0.7, 2, 0.5, 3])
    own = one_part(target_of(5, pairs, weights, rules))
    assert own.num_chained == 0
    (small,), (likelihoods,) = own.small, own.small_likelihoods
    draws = small.draw(np.random.default_rng(0), likelihoods, size_weights, 50_000)
    assert_follow(draws, *under_size_weights(5, pairs, weights, rules, size_weights))


@pytest.mark.slow
def test_parts_drawn_apart_follow_the_whole_model(lenient, monkeypatch):
    """A chained part, an exact part and a lone record, tied together by the prior."""
    monkeypatch.setattr(components, "_WORK_PER_PART", 10)
    monkeypatch.setattr(size_bands, "_SEPARATE_SIZES", 1)
    order = np.array([7, 2, 5, 0, 3, 8, 1, 6, 4])
    pairs, weights = order[np.vstack([PAIRS, [6, 7]])], np.append(WEIGHTS, [2.0])
    target = target_of(9, pairs, weights)
    assert [len(records) for records in Division(target).records] == [6, 2]
    draws = draws_of(target, 12_000)[:, ::20].reshape(-1, 9)
    model = partial(pair_model, 9, pairs, weights, OTHER, THRESHOLD, DAMPING)
    assert_follow(draws, *enumerate_posterior(model, 9))


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["escd", "escnb", "dp", "py"])
def test_the_weights_of_sizes_give_each_prior(lenient, prior):
    pairs, weights, states = five_records.PAIRS, five_records.WEIGHTS, five_records.STATES
    model = partial(pair_model, 5, pairs, weights, OTHER, THRESHOLD, DAMPING, prior)
    midpoints = (np.arange(100) + 0.5) / 100
    root, share = np.meshgrid(midpoints, midpoints)
    grids = {
        "escnb": {"r": 15 * root**2, "p": share},
        "dp": {"concentration": 30 * root**2},
        "py": {"concentration": 30 * root**2, "discount": share},
    }
    if prior == "escd":
        _, probs = enumerate_posterior(model, 5)
    else:
        probs = five_records.marginal_posterior(model, grids[prior], np.log(root))

    own = one_part(target_of(5, pairs, weights))
    size_weights, rng = SizeWeights(prior, 5, 5), np.random.default_rng(0)
    parameters, draws = size_weights.first_parameters(), [np.arange(5)]
    for _ in range(20_000):
        parameters, table = size_weights.draw(rng, parameters, part.size_counts(draws[-1]))
        draws += list(own.small[0].draw(rng, own.small_likelihoods[0], table, 1))
    assert_follow(np.array(draws[100::20]), states, probs)


def test_only_a_chain_that_is_far_behind_is_rescued():
    draws = np.array([[0, 0, 2, 3, 3], [0, 1, 1, 3, 4]])
    log_weights = np.array([[5.0, 0, 0, 9, 0], [0, 30, 0, 0, 0]])
    assert rescued(draws, log_weights).tolist() == [[0, 1, 1, 3, 3], [0, 1, 1, 3, 4]]


def test_partitions_are_drawn_by_the_product_of_their_subsets_weights():
    rng = np.random.default_rng(0)
    log_weights = np.where(np.arange(64) == 7, -np.inf, rng.normal(size=64))
    states = enumerate_partitions(6)
    subsets = [np.bincount(z, 2 ** np.arange(6)).astype(int) for z in states]
    probs = softmax([log_weights[own].sum() for own in subsets])
    assert_follow(draw_partitions(rng, np.tile(log_weights, (20_000, 1))), states, probs)


def test_the_default_prior_is_escd_up_to_its_first_band():
    states = enumerate_partitions(7)
    escd = pdist.ESCD(7, size_bands.BASE_R, size_bands.BASE_P, normalize=False)
    priors = escd, size_bands.BandedESCD(7)
    np.testing.assert_allclose(*(softmax(prior.log_prob(states)) for prior in priors), rtol=1e-3)
    band, log_share, shapes = size_bands.size_bands(10_000)
    assert band[:18].tolist() == [*range(17), 16] and shapes.sum() == pytest.approx(1)
    np.testing.assert_allclose(np.bincount(band, np.exp(log_share)), 1)


def test_a_table_without_pairs_needs_no_chain():
    draws = draws_of(target_of(3, np.zeros((0, 2), int), []), 10)
    assert draws.shape == (2, 10, 3) and np.all(draws == np.arange(3))


@pytest.mark.slow
def test_chains_from_far_apart_agree_on_entities_of_all_sizes():
    rng = np.random.default_rng(0)
    sizes = [200, 120, 60] + [20] * 4 + [5] * 10 + [2] * 40 + [1] * 100
    truth = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    pairs = np.stack(np.triu_indices(truth.size, 1), axis=1)
    is_match = np.equal(*truth[pairs].T)
    weights = np.where(is_match, 12.0, -6.0) + rng.normal(0, 4, is_match.size)
    # A tenth of the true pairs are missed, and some others are listed.
    listed = rng.random(is_match.size) < np.where(is_match, 0.9, 0.05)
    target = target_of(truth.size, pairs[listed], weights[listed], threshold=4.0)
    shares = []
    for start in [None, truth // 3, 0 * truth]:
        (draws,) = draws_of(target, 500, num_warmup=80, num_chains=1, start=start)
        shares.append(np.mean([np.equal(*z[pairs[listed]].T) for z in draws], axis=0))
        assert np.mean((shares[-1] > 0.5) == is_match[listed]) > 0.995
    assert np.ptp(shares, axis=0).max() < 0.3


@pytest.mark.slow
def test_a_group_chooses_between_two_entities_and_partners_are_swapped():
    # Either change would cost tens of nats on the way, if made one record at a time.
    entities = np.repeat([0, 1, 2], [6, 3, 6])
    first, second = np.triu_indices(15, 1)
    gaps = entities[second] - entities[first]
    groups = np.column_stack([first, second])[gaps < 2]
    swaps = 15 + np.array([[0, 2], [0, 3], [1, 2], [1, 3], [3, 4], [4, 5]])
    weights = np.append(np.where(gaps[gaps < 2] == 0, 30.0, 6.0), [20, 20, 20, 20, -5, -5])
    source = np.append(np.full(15, -1), [0, 0, 1, 1, -1, -1]).astype(np.int32)[:, None]
    target = target_of(21, np.vstack([groups, swaps]), weights, {"source": source}, threshold=4.0)
    for draws in draws_of(target, 2000, num_warmup=80):
        for linked in (draws[:, 0] == draws[:, 6], draws[:, 15] == draws[:, 17]):
            assert np.sum(linked[1:] != linked[:-1]) > 50
            assert linked.mean() == pytest.approx(0.5, abs=0.15)


def test_only_the_weakest_pairs_of_too_large_a_component_are_left_out(monkeypatch):
    monkeypatch.setattr(components, "MOST_CONNECTED", 4)
    path = np.column_stack([np.arange(9), np.arange(1, 10)])
    weights = np.array([9, 2.5, 9, 2.1, 9, 1, 9, 9, np.inf])
    component = components.bounded_components(path, weights, 11)
    assert leaders(component).tolist() == [0, 0, 0, 0, 4, 4, 6, 6, 6, 6, 10]
    assert np.ptp(components.bounded_components(path, np.full(9, np.inf), 10)) == 0


def test_parts_hold_whole_components_and_equal_work(monkeypatch):
    monkeypatch.setattr(components, "_WORK_PER_PART", 300)
    pairs = np.unique(np.sort(np.random.default_rng(0).integers(2000, size=(700, 2))), axis=0)
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    cut = Division(target_of(2000, pairs, np.ones(len(pairs))))
    shares = list(cut.shares(cut.first_progress(None, 2), None))
    found = np.vstack([x[own.listing.pairs] for x, own in zip(cut.records, shares, strict=True)])
    assert np.array_equal(np.sort(as_keys(found)), as_keys(pairs))
    assert np.array_equal(np.sort(np.concatenate([cut.alone, *cut.records])), np.arange(2000))
    work = [own.component.size + own.listing.keys.size for own in shares]
    assert len(work) > 3 and max(work) < 1.2 * min(work)
    assert len({own.shape for own in shares}) == 1


def test_a_history_is_summarised_in_batches_as_its_draws_are_whole(monkeypatch):
    monkeypatch.setattr(history_run, "_LABELS_PER_BATCH", 1500)
    rng = np.random.default_rng(0)
    group = rng.permutation(120) // 6
    options = rng.integers(2, size=(5, 120)) * (rng.random((5, 120)) < (group - 5) / 14)
    chosen = rng.integers(5, size=(2, 31, 20))[..., group]
    draws = np.apply_along_axis(leaders, 2, 2 * group + options[chosen, np.arange(120)])
    history = History(changes_between(None, draws.swapaxes(0, 1)), num_chains=2)
    assert np.array_equal(history.draws(), draws) and history.changes.nnz < draws.size / 2

    run, whole = HistoryRun(history), run_of(draws)
    np.testing.assert_allclose(run.links.toarray(), whole.links.toarray())
    assert np.array_equal(np.apply_along_axis(leaders, 2, run.draws), draws)
    for name, trace in partition_traces(draws).items():
        np.testing.assert_allclose(run.traces[f"z_{name}"], trace)
    found, expected = run.estimate(Engine()), estimate_of(whole)
    assert found.part_r_hats.size > 2
    losses = [expected_loss(draws, x.labels, "binder") for x in (found, expected)]
    assert losses[0] == pytest.approx(losses[1])
    np.testing.assert_allclose(found.confidence, record_confidence(whole, found.labels))
