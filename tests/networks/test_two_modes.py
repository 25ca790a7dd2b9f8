"""Two-mode networks against a sum over all incidence matrices."""

from itertools import product

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.special import comb, log_softmax

from numpyro_partitions.data import Networks
from numpyro_partitions.distributions import ERGM
from numpyro_partitions.infer import fit_ergm
from numpyro_partitions.terms import graph

AGE = np.array([1.0, 2.0, 4.0])
MODES = np.array([2, 1, 1, 2, 1])  # the modes are mixed, so the enumeration must reorder them
PEOPLE, EVENTS = np.flatnonzero(MODES == 1), np.flatnonzero(MODES == 2)
ALL = np.array(list(product([0, 1], repeat=6))).reshape(-1, 3, 2)
MODELS = {
    "independent": ([graph.edges(), graph.nodecov("age", mode=1)], ALL.sum(2) @ AGE),
    "stars of people": ([graph.edges(), graph.kstar(2, mode=1)], comb(ALL.sum(2), 2).sum(1)),
    "degrees of events": ([graph.edges(), graph.degree(1, mode=2)], (ALL.sum(1) == 1).sum(1)),
}
COEF = np.array([-0.5, 0.4])


def networks_of(incidences):
    squares = np.zeros((len(incidences), 5, 5))
    squares[:, PEOPLE[:, None], EVENTS] = incidences
    age = np.full(5, np.nan)
    age[PEOPLE] = AGE
    attributes = [{"age": age, "kind": MODES}] * len(squares)
    return Networks(squares + squares.swapaxes(1, 2), attributes, two_mode="kind")


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_the_draws_use_only_ties_between_modes(name):
    terms, second = MODELS[name]
    log_probs = log_softmax(np.column_stack([ALL.sum((1, 2)), second]) @ COEF)
    partial = ALL[13].copy()
    partial[0, 0] = -1  # this stands for matrices 13 and 45
    networks = networks_of([ALL[22], partial])
    fit = fit_ergm(
        networks, terms, fixed=dict(zip(graph.statistics(networks, terms), COEF, strict=True))
    )
    expected = log_probs[22] + np.logaddexp(log_probs[13], log_probs[45])
    assert fit.log_likelihood == pytest.approx(expected) and fit.num_observations == 11

    model = ERGM(networks[0], terms, COEF)
    draws = np.asarray(model.sample(jax.random.key(0), (8000,)))[:, 0]
    incidences = draws[:, PEOPLE[:, None], EVENTS]
    assert draws.sum() == 2 * incidences.sum()
    counts = np.bincount(incidences.reshape(-1, 6) @ 2 ** np.arange(6)[::-1], minlength=64)
    assert stats.chisquare(counts, 8000 * np.exp(log_probs)).pvalue > 1e-3
    tie_probs = np.asarray(model.tie_probs())[0][PEOPLE[:, None], EVENTS]
    np.testing.assert_allclose(tie_probs, np.tensordot(np.exp(log_probs), ALL, 1), rtol=1e-5)
    assert not model.support(1 - np.eye(5)[None])


def test_networkx_and_frames_give_the_density_and_bic_of_the_incidence_matrix():
    incidence = np.random.default_rng(0).random((12, 7)) < 0.3
    frame = pd.DataFrame(incidence, list("abcdefghijkl"), list("TUVWXYZ"))
    size, ties = incidence.size, incidence.sum()
    log_likelihood = stats.bernoulli.logpmf(incidence, ties / size).sum()
    graph_of_it = nx.bipartite.from_biadjacency_matrix(sparse.csr_array(incidence.astype(int)))
    for networks in [
        Networks.from_networkx(graph_of_it),
        Networks([frame]),
        Networks([incidence], two_mode=True),
    ]:
        fit = fit_ergm(networks, graph.edges())
        assert fit.coef == pytest.approx([np.log(ties / (size - ties))])
        assert fit.bic == pytest.approx(np.log(size) - 2 * log_likelihood)
    assert Networks.from_networkx(graph_of_it, two_mode=False).num_dyads == 19 * 18 / 2


def test_attributes_of_one_mode_and_of_pairs_are_matched_by_their_labels():
    frame = pd.DataFrame(ALL[22], list("abc"), list("XY"))
    distance = pd.DataFrame([[1, 2], [4, 8], [16, 32]], frame.index, frame.columns)
    attributes = {"kind": pd.Series({"Y": "q", "X": "p"}), "far": distance.T.iloc[::-1, ::-1]}
    terms = [graph.nodefactor("kind", mode=2), graph.edgecov("far")]
    found = graph.statistics(Networks([frame], [attributes]), terms)
    assert found.iloc[0].to_dict() == {"b2factor.kind.q": 2, "edgecov.far": 2 + 8 + 16}


def test_what_cannot_be_exact_is_told_in_possible_ties():
    with pytest.raises(ValueError, match=r"2\^36 graphs, so b1star2 cannot.* 33 possible ties"):
        fit_ergm(Networks([np.eye(6)], two_mode=True), [graph.edges(), graph.kstar(2, mode=1)])
