"""The model that the subcommand `teams` fits. `models/team_formation.py` has the same, to edit."""

import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions._src.teams import terms as group
from numpyro_partitions._src.teams.distribution import ERPM


def model(
    waves: list[np.ndarray],
    terms: list[list[group.Term]],
    prior_sd: np.ndarray,
    sizes: tuple[int, int],
) -> None:
    """Each wave is one partition of the people who were present, and has its own list of terms."""
    coef = numpyro.sample("coef", dist.Normal(0.0, prior_sd).to_event(1))
    for number, (labels, own_terms) in enumerate(zip(waves, terms, strict=True), 1):
        name = "teams" if len(waves) == 1 else f"wave {number}"
        numpyro.sample(name, ERPM(len(labels), own_terms, coef, *sizes), obs=labels)
