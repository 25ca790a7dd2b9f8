"""What formed these teams? An exponential random partition model of one event, or of several.

    python models/team_formation.py                    # a simulated event
    python models/team_formation.py PEOPLE.csv --ties TIES.csv --same language,field --diff age

This is `numpyro-partitions teams` with its model in view, to edit. `--help` lists the flags.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions import command
import numpyro_partitions.distributions as pdist
from numpyro_partitions.terms import group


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
        numpyro.sample(name, pdist.ERPM(len(labels), own_terms, coef, *sizes), obs=labels)


if __name__ == "__main__":
    command.run("teams", model)
