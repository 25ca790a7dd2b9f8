"""Summaries of posterior draws."""

from numpyro_partitions._src.block_models.summary import predict_ties
from numpyro_partitions._src.posterior.comparison import compare_partitions
from numpyro_partitions._src.posterior.distances import (
    CredibleBall,
    Scores,
    adjusted_rand,
    confidence,
    credible_ball,
    distance,
    pairwise_scores,
)
from numpyro_partitions._src.posterior.estimate import expected_loss, point_estimate
from numpyro_partitions._src.posterior.inference_data import to_arviz
from numpyro_partitions._src.posterior.links import coclustering
from numpyro_partitions._src.posterior.prediction.predict import Prediction, predict
from numpyro_partitions._src.posterior.relabelling import Relabelled, relabel
from numpyro_partitions._src.posterior.traces import counts_by_size, partition_traces
from numpyro_partitions._src.runs.convergence import Convergence, check_convergence
from numpyro_partitions._src.runs.long_run import sample_long
from numpyro_partitions._src.runs.running import LongRun
from numpyro_partitions._src.runs.until import sample_until
from numpyro_partitions.summary import networks, ranking, teams, trees

__all__ = [
    "Convergence",
    "CredibleBall",
    "LongRun",
    "Prediction",
    "Relabelled",
    "Scores",
    "adjusted_rand",
    "check_convergence",
    "coclustering",
    "compare_partitions",
    "confidence",
    "counts_by_size",
    "credible_ball",
    "distance",
    "expected_loss",
    "networks",
    "pairwise_scores",
    "partition_traces",
    "point_estimate",
    "predict",
    "predict_ties",
    "ranking",
    "relabel",
    "sample_long",
    "sample_until",
    "teams",
    "to_arviz",
    "trees",
]
