"""The model of `numpyro-partitions genes`, and the data of its demonstration.

`models/gene_function.py` holds the same model, for users to edit.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.trees.distribution import TreeAnnotations
from numpyro_partitions._src.trees.forest import UNKNOWN, Forest

#: The bounds on gain and loss at duplications and speciations, the two mislabellings, and the root.
LARGEST = np.array([1, 1, 1, 1, 0.5, 0.5, 1])
#: A dense mass matrix makes the posterior of seven numbers nearly round, so short trajectories do.
POOLED_NUTS = {"dense_mass": True, "max_tree_depth": 3, "target_accept_prob": 0.75}
#: The probabilities of the demonstration's two functions. They differ in loss at a duplication.
TRUTH = {
    "labile": np.array([0.1, 0.02, 0.4, 0.02, 0.05, 0.05, 0.5]),
    "stable": np.array([0.1, 0.02, 0.1, 0.02, 0.05, 0.05, 0.5]),
}
_ANNOTATED_SHARE = 0.3


def evolution(forest: Forest, probs: NumpyOrJax) -> TreeAnnotations:
    """The distribution of the annotations, from seven probabilities in the order of `LARGEST`."""
    gain, loss, mislabel, root = probs[..., 0:2], probs[..., 2:4], probs[..., 4:6], probs[..., 6]
    return TreeAnnotations(forest, gain, loss, mislabel, root)


def gene_function(forest: Forest, kind: str = "pooled", classes: np.ndarray | None = None) -> None:
    """`kind` is "pooled", "by-class" or "hierarchical". `classes` numbers each tree's from 0."""
    prior = dist.Uniform(0.0, LARGEST).to_event(1)
    if kind == "by-class" and classes is not None:
        with numpyro.plate("classes", classes.max() + 1):
            probs = numpyro.sample("shared", prior)[classes]
    elif kind == "hierarchical":
        shared = numpyro.sample("shared", prior)
        spread = numpyro.sample("spread", dist.HalfNormal(1.0).expand(LARGEST.shape).to_event(1))
        with numpyro.plate("trees", len(forest)):
            deviation = numpyro.sample("deviation", dist.Normal().expand(LARGEST.shape).to_event(1))
        logits = jax.scipy.special.logit(shared / LARGEST) + spread * deviation
        probs = LARGEST * jax.nn.sigmoid(logits)
    else:
        probs = numpyro.sample("shared", prior)[None]
    numpyro.deterministic("probs", probs)
    with numpyro.plate("trees", len(forest)):
        numpyro.sample("annotations", evolution(forest, probs), obs=forest.annotations)


def simulate(seed: int) -> Forest:
    forest = Forest(Forest.simulate(60, 100, seed=seed).trees, list(TRUTH) * 30)
    truth = np.array([TRUTH[function] for function in forest.functions])
    labels = evolution(forest, truth).sample(jax.random.key(seed))
    seen = np.random.default_rng(seed).random(labels.shape) < _ANNOTATED_SHARE
    return forest.with_annotations(np.where(seen, labels, UNKNOWN))
