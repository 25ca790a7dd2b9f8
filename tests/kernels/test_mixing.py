"""Default chains from different starts agree on users' models, at the sizes that they bring."""

import numpy as np
import pytest

from benchmarks import own_models_data as problems
from numpyro_partitions import infer, summary

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def run(problem, **options):
    model, args, truth = problem
    result = infer.sample(model, *args, progress_bar=False, max_rhat=1.05, min_ess=100, **options)
    assert result.convergence, result.convergence
    assert summary.adjusted_rand(result.point_estimate(), truth) > 0.85
    return result


def test_velocities_give_one_answer_in_any_unit():
    units = 1e-3, 1e6
    runs = [run(problems.velocities(np.random.default_rng(0), unit=unit)) for unit in units]
    sigmas = [unit * x.draws["sigma"].mean() for unit, x in zip(units, runs, strict=True)]
    np.testing.assert_allclose(sigmas, 960, rtol=0.03)


def test_groups_with_an_intercept_that_only_the_prior_tells_from_their_effects():
    result = run(problems.groups(np.random.default_rng(0)), num_warmup=300, num_samples=400)
    assert result.draws["slope"].mean() == pytest.approx(0.3, abs=0.02)
    assert result.draws["intercept"].std() > 0.5


def test_clusters_that_share_a_scale_are_found_from_one_cluster_and_from_many():
    problem = problems.student(np.random.default_rng(0))
    starts = [{"z": np.arange(1000) % count} for count in (1, 1, 7, 19)]
    run(problem, init_params=starts, num_warmup=300, num_samples=500)


def test_blocks_are_found_from_one_cluster_and_from_many():
    problem = problems.block_matrix(np.random.default_rng(0))
    starts = [{"z": np.arange(200) % count} for count in (1, 1, 5, 9)]
    run(problem, init_params=starts, num_warmup=200, num_samples=600)


def test_the_blocks_of_a_large_sparse_network_are_found():
    run(
        problems.sparse_blocks(np.random.default_rng(0)),
        num_warmup=100,
        num_samples=100,
        num_chains=2,
    )
