"""The NumPyro model behind the command. `sampling/` draws from it, one part at a time."""

from collections.abc import Mapping

from jax import Array
from jax.typing import ArrayLike
import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions._src.linkage.data.graphs import components_of
from numpyro_partitions._src.linkage.distribution import PairEvidence
from numpyro_partitions._src.linkage.options import PRIORS
from numpyro_partitions._src.linkage.rules import checked_pairs, link_rules
from numpyro_partitions._src.linkage.size_bands import BandedESCD
from numpyro_partitions._src.priors.crp import CRP
from numpyro_partitions._src.priors.esc import ESCNB


def sample_partition(num_items: int, prior: str) -> Array:
    """Sample the partition "z", and the parameters of its prior.

    :param prior: "escd" or "escnb" for `BandedESCD` or `ESCNB`, "dp" for the Dirichlet process,
        or "py" for the Pitman-Yor process.
    """
    if prior not in PRIORS:
        raise ValueError(f"`prior` must be one of {', '.join(PRIORS)}, not {prior!r}.")
    if prior == "escd":
        return numpyro.sample("z", BandedESCD(num_items))
    if prior == "escnb":
        r, p = sample_size_law()
        return numpyro.sample("z", ESCNB(num_items, r, p, normalize=False))
    concentration = numpyro.sample("concentration", dist.Gamma(1.0, 2.0 / num_items))
    discount = numpyro.sample("discount", dist.Uniform()) if prior == "py" else 0.0
    return numpyro.sample("z", CRP(num_items, concentration, discount))


def sample_size_law() -> tuple[Array, Array]:
    """The parameters r and p of a negative binomial law of cluster sizes."""
    r = numpyro.sample("r", dist.Gamma(1.0, 1.0))
    p = numpyro.sample("p", dist.Beta(2.0, 2.0))
    return r, p


def pair_model(
    num_items: int,
    pairs: ArrayLike,
    weights: ArrayLike,
    other: ArrayLike,
    threshold: ArrayLike,
    damping: ArrayLike,
    prior: str = "escd",
    rules: Mapping[str, ArrayLike | None] | None = None,
) -> None:
    """A partition "z" under a prior of `PRIORS`, :class:`PairEvidence`, and any `link_rules`.

    An entity lies within one *component*: a set of records that the pairs or known matches connect.
    """
    z = sample_partition(num_items, prior)
    evidence = PairEvidence(z, pairs, weights, other=other, threshold=threshold, damping=damping)
    numpyro.sample("evidence", evidence, obs=True)
    rules = dict(rules or {})
    known = [
        checked_pairs(name, x, num_items)
        for name, x in [("pairs", pairs), ("matches", rules.get("matches"))]
    ]
    component = components_of(np.concatenate(known), num_items)
    link_rules("components", z, blocks=component)
    if rules:
        link_rules("rules", z, **rules)
