"""Finding and reading the sites that the exchange algorithm must simulate.

They have an exponential random partition model (ERPM) with no exact normaliser, and coefficients
that depend on latent sites.
"""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Independent

from numpyro_partitions._src.analysis.outline import Outline, latent_inputs
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.checks import concrete
from numpyro_partitions._src.base.labelled import Labelled
from numpyro_partitions._src.base.labels import as_labels, compact
from numpyro_partitions._src.base.types import Site, Values
from numpyro_partitions._src.teams.chain import run_chain
from numpyro_partitions._src.teams.design import GroupDesign
from numpyro_partitions._src.teams.distribution import ERPM

#: The bridge makes the inner chain's number of steps, divided by this.
_BRIDGE_DIVISOR = 2
_MOST_STAGES = 24
#: A step of the chain costs at least as much as reading this many pairs of people.
_PAIRS_PER_STEP = 32


def _unwrap(site: Site) -> tuple[ERPM | None, int | None]:
    """The site's ERPM, if it has one, and its number of slots, if it is labelled."""
    distribution, num_slots = site["fn"], None
    while type(distribution) is Independent:
        distribution = distribution.base_dist
    if type(distribution) is Labelled:
        distribution, num_slots = distribution.prior, distribution.max_clusters
    erpm = distribution if type(distribution) is ERPM else None
    return erpm, num_slots


class IntractableSite(NamedTuple):
    """An ERPM site that lacks an exact normaliser."""

    parents: frozenset[str]  # the latent sites that its coefficients depend on
    num_steps: int
    normalize: bool
    is_scaled: bool


def find_intractable(program: Program, outline: Outline) -> dict[str, IntractableSite]:
    """The sites that need the exchange algorithm. It also checks every observed partition."""
    seen: dict[str, IntractableSite] = {}

    def coefficients(values: Values) -> Values:
        coefs = {}
        for name, site in program.trace(values).items():
            erpm, _ = _unwrap(site)
            if erpm is None:
                continue
            data = concrete(site["value"])
            if data is not None:
                erpm.design.limits.check(data)
            if not erpm.is_exact:
                scaled = site["scale"] is not None
                seen[name] = IntractableSite(
                    frozenset(), erpm.exchange_steps, erpm.normalize, scaled
                )
                coefs[name] = erpm.coef
        return coefs

    intractable = {}
    for name, parents in latent_inputs(coefficients, outline.shapes).items():
        if not parents:
            continue  # the normaliser is a constant
        if seen[name].is_scaled:
            raise ValueError(
                f"The exchange algorithm cannot temper site '{name}'. Remove its scaling."
            )
        if discrete := parents & outline.discrete:
            raise ValueError(
                f"The coefficients of site '{name}' depend on the discrete {sorted(discrete)}, but "
                "the exchange algorithm moves only continuous sites. Use a continuous prior, such "
                "as the horseshoe in place of indicators."
            )
        intractable[name] = seen[name]._replace(parents=parents)
    return intractable


def refuse_unnormalized(intractable: dict[str, IntractableSite], own: frozenset[str]) -> None:
    """Raise if an ERPM with `normalize=False` has a parent outside `own`.

    `own` holds the sites that the user gave to `Exchange`. Any other kernel would miss the
    normaliser's dependence on the site that it updates.
    """
    for name, site in intractable.items():
        others = site.parents - own
        if others and not site.normalize:
            raise ValueError(
                f"The normaliser of site '{name}' depends on {sorted(others)}, so leaving it out "
                "gives a wrong posterior. Remove `normalize=False`, or update them with `Exchange`."
            )


class Simulated(NamedTuple):
    """Statistics [count, terms] of the partitions that were simulated for one proposal."""

    bridge_mean: Array  # over the end of the inner chain and the end of each stage of the bridge
    noise: Array  # has mean zero, and the statistics' covariance


class SitePartitions(NamedTuple):
    """One site's partitions [count, people], with coefficients [count, terms]."""

    design: GroupDesign
    labels: Array
    coef: Array

    def statistics(self, labels: Array) -> Array:
        return lax.map(self.design.traced_statistics, labels)

    def simulate(self, key: Array, new_coef: Array, old_coef: Array, num_steps: int) -> Simulated:
        """Run `num_steps` from the partitions at `new_coef`, and then a bridge to `old_coef`.

        The bridge has equally long stages at evenly spaced coefficients. So it reads the same in
        both directions, which the exchange algorithm's detailed balance needs.
        """
        num_stages = self._num_stages(num_steps)
        stage_steps = num_steps // _BRIDGE_DIVISOR // num_stages
        halves = [num_steps // 2, num_steps - num_steps // 2]
        steps = np.array(halves + [stage_steps] * num_stages, np.int32)
        shares_of_old = np.append([0, 0], np.arange(1, num_stages + 1)) / (num_stages + 1)

        # One loop runs both halves and all stages, so that the chain is compiled once.
        def run_stage(labels: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            keys, steps, share_of_old = inputs
            coef = new_coef + share_of_old * (old_coef - new_coef)
            chain = partial(run_chain, self.design, num_steps=steps)
            labels = jax.vmap(chain)(coef, keys, labels)
            return labels, self.statistics(labels)

        keys = random.split(key, (len(steps), len(new_coef)))
        stages = keys, jnp.asarray(steps), jnp.asarray(shares_of_old, new_coef.dtype)
        _, statistics = lax.scan(run_stage, self.labels, stages)
        halfway, final = statistics[:2]
        # Two nearly independent draws differ with twice the covariance of one.
        return Simulated(statistics[1:].mean(0), (final - halfway) / 2**0.5)

    def _num_stages(self, num_steps: int) -> int:
        """Each stage reads all people, or all pairs, so a short chain gets few stages."""
        num_items = self.design.limits.num_items
        has_pairs = self.design.having("of_pair").size > 0
        cost_in_steps = max(num_items, has_pairs * num_items**2 // _PAIRS_PER_STEP)
        affordable = num_steps // _BRIDGE_DIVISOR // cost_in_steps
        return min(max(affordable, 1), _MOST_STAGES)


def read_partitions(site: Site) -> SitePartitions:
    """An ERPM site's value and coefficients, with all batch axes made into one."""
    erpm, num_slots = _unwrap(site)
    assert erpm is not None
    labels = as_labels(erpm._in_order(site["value"]), erpm.num_items, limit=num_slots).astype(
        jnp.int32
    )
    if num_slots:
        labels = compact(labels, num_slots)
    batch_shape = lax.broadcast_shapes(site["fn"].shape()[:-1], labels.shape[:-1])

    def as_rows(array: Array) -> Array:
        width = array.shape[-1]
        return jnp.broadcast_to(array, (*batch_shape, width)).reshape(-1, width)

    return SitePartitions(erpm.design, as_rows(labels), as_rows(erpm.coef))
