"""Pooled, by-class and hierarchical models of gene function on phylogenies.

    python models/gene_function.py                     # simulated trees
    python models/gene_function.py TREES.nhx ANNOTATIONS.csv --model hierarchical --out leaves.csv

This is `numpyro-partitions genes`, with its model laid open: copy the file and edit the model. The
command starts its chains at the site "shared" and prints it, with "spread" for the hierarchical
kind. It predicts from "probs". `--help` lists the flags.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions import command
from numpyro_partitions.data import Forest
import numpyro_partitions.distributions as pdist

# Gain and loss at duplications and speciations, the two mislabellings, and the root. Labels are
# taken to be right more often than not, since the data cannot tell that from the reverse.
LARGEST = np.array([1, 1, 1, 1, 0.5, 0.5, 1])


def model(forest: Forest, kind: str = "pooled", classes: np.ndarray | None = None) -> None:
    """`kind` is the flag `--model`, and `classes` numbers each tree's class from 0."""
    prior = dist.Uniform(0.0, LARGEST).to_event(1)
    if kind == "by-class" and classes is not None:
        # Each class of trees has its own probabilities.
        with numpyro.plate("classes", classes.max() + 1):
            probs = numpyro.sample("shared", prior)[classes]
    elif kind == "hierarchical":
        # Each tree's probabilities are normal on the logit scale, around shared medians.
        shared = numpyro.sample("shared", prior)
        spread = numpyro.sample("spread", dist.HalfNormal(1.0).expand(LARGEST.shape).to_event(1))
        with numpyro.plate("trees", len(forest)):
            deviation = numpyro.sample("deviation", dist.Normal().expand(LARGEST.shape).to_event(1))
        logits = jax.scipy.special.logit(shared / LARGEST) + spread * deviation
        probs = LARGEST * jax.nn.sigmoid(logits)
    else:
        # All trees have the same probabilities.
        probs = numpyro.sample("shared", prior)[None]
    numpyro.deterministic("probs", probs)

    evolution = pdist.TreeAnnotations(
        forest, gain=probs[:, 0:2], loss=probs[:, 2:4], mislabel=probs[:, 4:6], root=probs[:, 6]
    )
    with numpyro.plate("trees", len(forest)):
        numpyro.sample("annotations", evolution, obs=forest.annotations)


if __name__ == "__main__":
    command.run("genes", model)
