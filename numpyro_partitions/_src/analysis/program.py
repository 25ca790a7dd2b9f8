"""A NumPyro model with its arguments: running it at given values, and scoring its sites."""

from collections.abc import Callable, Collection, Iterable, Mapping
import copy
from typing import NamedTuple

import jax
from jax import Array
import jax.numpy as jnp
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions import Distribution, Independent, biject_to
from numpyro.infer.gibbs import GIBBS_SITES_KWARG, conditioned, with_conditioning

from numpyro_partitions._src.base.labelled import Labelled
from numpyro_partitions._src.base.partition import PartitionDistribution
from numpyro_partitions._src.base.types import Model, ModelArgs, ModelKwargs, Site, Values

#: Gives the value of a latent site, or None to have it drawn from its prior.
Fill = Callable[[Site], Array | None]

#: The entry of a site's `infer` in which NumPyro's `scan` counts its steps.
SCAN_STEP = "_scan_current_index"
#: The entry of a site in which we note an array. `scan` and `cond` hand it out with the value,
#: whereas an array that we kept ourselves would be a leaked tracer.
_NOTE = "intermediates"


class Program(NamedTuple):
    """A model and the arguments that it is called with.

    When `numpyro.infer.Gibbs` runs a kernel, it adds the values of the other kernels' sites to
    `kwargs`. The program is then the model conditioned on those values.
    """

    model: Model
    args: ModelArgs
    kwargs: ModelKwargs | None

    def trace(
        self, values: Mapping[str, ArrayLike], fill: Fill | None = None, key: Array | int = 0
    ) -> dict[str, Site]:
        """The sample sites, with `values` given and `fill(site)` tried for other latent ones.

        Inside `scan`, `fill` sees the site of one step. The result stacks all the steps.
        """
        sites = self.all_sites(values, fill, key)
        return {name: site for name, site in sites.items() if site["type"] == "sample"}

    def all_sites(
        self, values: Mapping[str, ArrayLike], fill: Fill | None = None, key: Array | int = 0
    ) -> dict[str, Site]:
        """As `trace`, with the sites of every type, such as deterministic ones."""

        def fill_latent(site: Site) -> Array | None:
            lacks_value = site["type"] == "sample" and site["value"] is None
            return fill(site) if fill and lacks_value else None

        model = handlers.seed(conditioned(self.model), key)
        with handlers.block():  # hides this run from any handler around the kernel
            traced = handlers.trace(handlers.substitute(model, substitute_fn=fill_latent))
            return traced.get_trace(*self.args, **with_conditioning(self.kwargs, values))

    def log_probs(self, site: str, value: Array, dependents: Iterable[str]) -> Array:
        """The log probability of each of `dependents`, when `site` has this `value`.

        Their sum is the log density of the value given all other sites, up to a constant. The
        site's own normaliser does not depend on its value, and is left out.
        """
        sites = self.trace({site: value})
        totals = [site_log_probs(sites[name], normalize=name != site).sum() for name in dependents]
        return jnp.array(totals, float)

    def allows(self, name: str, value: Array) -> Array:
        """Whether a site's `value` lies in its support, given all other sites.

        Inside `scan`, the bounds of one step may depend on the value of the step before.
        """

        def note_answer(site: Site) -> Array:
            own = _at_this_step({name: value}, site)
            site[_NOTE] = jnp.all(site["fn"].support(own))
            return own

        return self.trace({}, note_answer)[name][_NOTE].all()

    def unconstrain(self, values: Values, names: Collection[str] | None = None) -> Values:
        """The values of the continuous sites `names`, by default all, on the whole real line."""
        wanted = values.keys() if names is None else names

        def note_position(site: Site) -> Array:
            value = _at_this_step(values, site)
            if site["name"] in wanted:
                site[_NOTE] = biject_to(site["fn"].support).inv(value)
            return value

        sites = self.trace({}, note_position)
        return {name: sites[name][_NOTE] for name in wanted}

    def trace_unconstrained(self, position: Values) -> tuple[dict[str, Site], list[Array]]:
        """The sites, given values from `unconstrain`, and the log Jacobian of each of those."""

        def constrain(site: Site) -> Array:
            transform = biject_to(site["fn"].support)
            unconstrained = _at_this_step(position, site)
            value = transform(unconstrained)
            site[_NOTE] = jnp.sum(transform.log_abs_det_jacobian(unconstrained, value))
            return value

        sites = self.trace({}, constrain)
        return sites, [site[_NOTE].sum() for name, site in sites.items() if name in position]

    def given(self, values: Values) -> "Program":
        """The model conditioned on these values."""
        return self._replace(kwargs=with_conditioning(self.kwargs, values))

    def with_free(self, names: Collection[str]) -> "Program":
        """The model without the values that an enclosing Gibbs kernel gives these sites."""
        held = (self.kwargs or {}).get(GIBBS_SITES_KWARG, {})
        return self.unconditioned().given({x: held[x] for x in held if x not in names})

    def is_conditioned(self) -> bool:
        """Whether an enclosing Gibbs kernel holds some latent sites fixed."""
        return bool((self.kwargs or {}).get(GIBBS_SITES_KWARG))

    def unconditioned(self) -> "Program":
        """The whole model, whatever an enclosing Gibbs kernel holds fixed."""
        kwargs = dict(self.kwargs or {})
        kwargs.pop(GIBBS_SITES_KWARG, None)
        return self._replace(kwargs=kwargs)

    def is_same_call(self, other: "Program | None") -> bool:
        """Whether both have the very same arguments, as all chains of one run do."""
        if other is None:
            return False
        our_leaves, our_layout = jax.tree.flatten((self.args, self.unconditioned().kwargs))
        their_leaves, their_layout = jax.tree.flatten((other.args, other.unconditioned().kwargs))
        if our_layout != their_layout:  # type: ignore[operator]
            return False
        return all(ours is theirs for ours, theirs in zip(our_leaves, their_leaves, strict=True))


def _at_this_step(values: Values, site: Site) -> Array:
    """A site's entry of `values`, or inside `scan` the part of it for the current step."""
    value, step = values[site["name"]], site["infer"].get(SCAN_STEP)
    return value if step is None else jnp.asarray(value)[step]


def site_log_probs(site: Site, normalize: bool = True) -> Array:
    """A site's scaled log probability, not yet summed over plates or `to_event` axes."""
    distribution, scale = site["fn"], site["scale"]
    # A scale with axes belongs to the batch shape, which unwrapping would change.
    if scale is None or jnp.ndim(scale) == 0:
        while type(distribution) is Independent:
            distribution = distribution.base_dist
    if not normalize:
        distribution = _unnormalized(distribution)
    log_prob = jnp.asarray(distribution.log_prob(site["value"]))
    return log_prob if scale is None else scale * log_prob


def _unnormalized(distribution: Distribution) -> Distribution:
    """A partition prior without its normaliser; any other distribution as it is."""
    if isinstance(distribution, Labelled):
        return Labelled(_unnormalized(distribution.prior), distribution.max_clusters)
    if isinstance(distribution, PartitionDistribution):
        distribution = copy.copy(distribution)
        distribution.normalize = False
    return distribution
