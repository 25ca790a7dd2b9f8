import json

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from numpyro_partitions.partitions import enumerate_partitions
from numpyro_partitions.terms import group

rng = np.random.default_rng(6)
AGE = rng.integers(18, 40, 60).astype(float)
LANGUAGE = rng.choice(["en", "de", "fr"], 60)
TIES = np.triu(rng.random((60, 60)) < 0.25, 1) * 1.0
TIES += TIES.T
COEF = np.array([0.3, 0.8, -0.05, 0.4])


def four_terms(n):
    return [
        group.num_groups(),
        group.tie(TIES[:n, :n]),
        group.diff(AGE[:n]),
        group.same(LANGUAGE[:n]),
    ]


def allowed(n, min_size=1, max_size=None, min_groups=1, max_groups=None):
    states = enumerate_partitions(n)
    sizes = (states[:, :, None] == np.arange(n)).sum(1)
    count = states.max(1) + 1
    fit = ((sizes == 0) | ((sizes >= min_size) & (sizes <= (max_size or n)))).all(1)
    return states[fit & (count >= min_groups) & (count <= (max_groups or n))]


def enumerated(n, terms, coef, **limits):
    """The allowed partitions, their statistics, their probabilities and the log normaliser."""
    states = allowed(n, **limits)
    values = group.statistics(states, terms).to_numpy()
    total = logsumexp(values @ coef)
    return states, values, np.exp(values @ coef - total), total


def expected(reference):
    return json.loads((reference / "erpm" / "expected.json").read_text())


def term_of(key, case):
    effect, *objects = key.split(":")
    if effect[-1].isdigit():
        return group.num_groups(int(effect[-1]))
    return getattr(group, effect)(*({**case, **case["nodes"]}[name] for name in objects))


def hackathon(reference):
    people = pd.read_csv(reference / "erpm" / "hackathon_nodes.csv")
    pairs = pd.read_csv(reference / "erpm" / "hackathon_ties.csv") - 1
    ties = np.zeros((60, 60))
    ties[pairs.i, pairs.j] = ties[pairs.j, pairs.i] = 1
    terms = [group.num_groups(), group.sizes_squared(), group.tie(ties), group.diff(people.age)]
    return people.team, terms + [group.same(people[c]) for c in ("language", "level", "major")]
