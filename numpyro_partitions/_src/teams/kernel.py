"""The exchange algorithm, for the coefficients of an exponential random partition model (ERPM).

It serves the ERPMs whose normaliser cannot be computed, which the code calls *intractable*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array, lax, random
from jax.flatten_util import ravel_pytree
import jax.numpy as jnp

from numpyro_partitions._src.analysis.hoist import hoist
from numpyro_partitions._src.analysis.outline import Outline, outline_model
from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.loops import put
from numpyro_partitions._src.base.types import Model, Values
from numpyro_partitions._src.compiling.form import unsealed_jit
from numpyro_partitions._src.kernels.metropolis import best_acceptance_rate, is_accepted, select
from numpyro_partitions._src.kernels.offers import KernelOffer, KernelRequest
from numpyro_partitions._src.kernels.site_kernel import SiteKernel
from numpyro_partitions._src.kernels.start import Starter, init_near_mean
from numpyro_partitions._src.teams.distribution import check_steps
from numpyro_partitions._src.teams.kernel_latent import offer_latent_kernels
from numpyro_partitions._src.teams.kernel_proposal import Proposal
from numpyro_partitions._src.teams.kernel_sites import (
    IntractableSite,
    SitePartitions,
    find_intractable,
    read_partitions,
    refuse_unnormalized,
)

# Warm-up's corrections to the scale and to the precision fade as time ** -decay.
_SCALE_DECAY, _PRECISION_DECAY = 0.6, 0.7
#: In the centre, warm-up's draw t has about the weight t ** this, so that the start is forgotten.
_CENTRE_POWER = 2
#: A shorter warm-up cannot find the centre, and so leaves the proposal a random walk.
_FEWEST_AVERAGED = 50
#: With a centre, a draw makes one proposal and one more for every so many unknowns.
_UNKNOWNS_PER_PROPOSAL = 3


class ExchangeState(NamedTuple):
    z: Values
    precision: Array  # the proposal's inverse covariance, before it is scaled by `log_scale`
    log_scale: Array
    step: Array
    rng_key: Array
    centre: Array  # of the unconstrained values in warm-up
    num_averaged: Array  # how many draws `centre` is the mean of


class _Evaluation(NamedTuple):
    """The model at one position."""

    log_density: Array  # without the factors of the intractable ERPMs
    coefs: Values  # the coefficients of each intractable ERPM
    values: Values  # of the kernel's sites, constrained


class _Walker(NamedTuple):
    """The state that is carried from one proposal to the next."""

    position: Array  # the sites' unconstrained values, as one vector
    evaluation: _Evaluation
    log_scale: Array
    noise: Values  # for each ERPM, a row for each proposal; zeros for those that were not made


class Exchange(SiteKernel[ExchangeState]):
    r"""Updates the continuous sites behind the coefficients of ERPMs with no exact normaliser.

    It proposes :math:`\theta'`, and simulates a partition from it. A *bridge* then moves that
    partition on, while the coefficients go back to :math:`\theta` in stages. It accepts with

    .. math:: \frac{p(\theta') q(\theta \mid \theta')}{p(\theta) q(\theta' \mid \theta)}
        \exp\big((\theta' - \theta) \cdot (s(z) - \bar s)\big),

    in which the normalisers have cancelled. Here :math:`s(z)` holds the statistics of the site's
    partition, :math:`\bar s` is their mean along the bridge, :math:`q` is the proposal, and
    :math:`p` is the density of the rest of the model. **It is approximate**, because the simulated
    partition comes from a finite chain that starts at :math:`z`. A chain that is too short widens
    the posterior; `summary.teams.check_chain` measures that. Warm-up fits the proposal to the
    posterior's centre and curvature.

    Use it alone or as a kernel of :class:`numpyro.infer.Gibbs`; `AutoGibbs` picks it by itself.
    NumPyro's NUTS evaluates every site there, so beside it the ERPM needs `normalize=False`.

    Reference: Murray, Ghahramani and MacKay (2006), MCMC for doubly-intractable distributions.

    :param num_steps: the length of the inner chain; by default each ERPM's `exchange_steps`. The
        bridge adds half as many steps.
    :param num_proposals: the proposals in each draw. For d unknowns the default is d + 1 until
        warm-up has found the centre, and then 1 + d // 3.
    """

    def __init__(
        self, model: Model, *, num_steps: int | None = None, num_proposals: int | None = None
    ) -> None:
        super().__init__(model)
        self._num_steps = None if num_steps is None else check_steps("num_steps", num_steps, 0)
        self._num_proposals = (
            None if num_proposals is None else check_count("num_proposals", num_proposals)
        )
        self._planned: Program | None = None

    def plan(
        self,
        program: Program,
        outline: Outline,
        sites: tuple[str, ...],
        intractable: dict[str, IntractableSite],
    ) -> None:
        """Prepare to update `sites`."""
        self._sites = sites
        self._dependents = outline.dependents(sites)
        # The length of the inner chain, for each ERPM site that needs one.
        self._steps = {
            name: self._num_steps or intractable[name].num_steps
            for name in self._dependents
            if name in intractable
        }
        self._planned = program

    def explain(self) -> str:
        """What the last run did, and why."""
        if self._planned is None:
            raise RuntimeError("The plan depends on the model's arguments. Run the kernel first.")
        chains = ", ".join(f"{steps:,} steps for '{name}'" for name, steps in self._steps.items())
        return (
            f"{', '.join(self._sites)}: exchange algorithm, because an ERPM has no exact "
            f"normaliser. It is approximate, as its inner chain is finite ({chains})."
        )

    def _plan_alone(self, program: Program) -> Outline:
        """Prepare to update all of the program's latent sites, and give their outline."""
        own = outline_model(program)
        whole = program.unconditioned()
        outline = outline_model(whole)
        intractable = find_intractable(whole, outline)
        if own.discrete or intractable.keys().isdisjoint(outline.dependents(own.shapes)):
            raise ValueError(
                "Exchange updates the continuous sites behind an ERPM with no exact normaliser "
                f"(or with `exact=False`), but it was given {[*own.shapes]}. Use "
                "`AutoGibbs(model)`, or give each other site a kernel in `Gibbs`."
            )
        refuse_unnormalized(intractable, frozenset(own.shapes))
        self.plan(whole, outline, tuple(own.shapes), intractable)
        return own

    def start(
        self, key: Array, num_warmup: int, values: Values | None, program: Program
    ) -> ExchangeState:
        self._num_warmup = num_warmup
        key, for_start = random.split(key)
        if not (values and program.is_same_call(self._planned) and len(values) == len(self._sites)):
            own = self._plan_alone(program)
            values = Starter(program, own, init_near_mean)(for_start, values)
        position, _ = ravel_pytree(program.unconstrain(values))
        return ExchangeState(
            z=values,
            precision=jnp.eye(position.size),
            log_scale=jnp.zeros(()),
            step=jnp.int32(0),
            rng_key=key,
            centre=position,
            num_averaged=jnp.int32(0),
        )

    def _evaluate(self, program: Program, unconstrained: Values) -> _Evaluation:
        sites, log_jacobians = program.trace_unconstrained(unconstrained)
        tractable = [name for name in self._dependents if name not in self._steps]
        log_probs = [site_log_probs(sites[name]).sum() for name in tractable]
        coefs = {name: read_partitions(sites[name]).coef for name in self._steps}
        values = {name: sites[name]["value"] for name in self._sites}
        return _Evaluation(jnp.stack([*log_jacobians, *log_probs]).sum(), coefs, values)

    def step(self, key: Array, state: ExchangeState, program: Program) -> ExchangeState:
        position, unravel = ravel_pytree(program.unconstrain(state.z))
        evaluate = unsealed_jit(hoist(lambda x: self._evaluate(program, unravel(x)), position))
        sites = program.trace(state.z)
        data = {name: read_partitions(sites[name]) for name in self._steps}
        observed = {name: site.statistics(site.labels) for name, site in data.items()}
        size = position.size
        in_warmup = state.step < self._num_warmup
        # The centre comes into use halfway through warm-up, so that the scale is tuned to it.
        is_centred = state.num_averaged >= max(self._num_warmup // 2, _FEWEST_AVERAGED)
        proposal = Proposal.of(state.centre, is_centred, state.precision)
        most_proposals = self._num_proposals or size + 1
        few_proposals = self._num_proposals or 1 + size // _UNKNOWNS_PER_PROPOSAL
        num_proposals = jnp.where(is_centred, few_proposals, most_proposals)

        def propose(turn: Array, walker: _Walker) -> _Walker:
            for_jump, for_chains, for_test = random.split(random.fold_in(key, turn), 3)
            jump = proposal.draw(for_jump, walker.position, walker.log_scale)
            old = walker.evaluation
            new = evaluate(jump.position)
            log_ratio, noise = self._log_ratio(for_chains, old, new, data, observed)
            log_ratio += jump.log_hastings
            log_ratio = jnp.where(jnp.isfinite(log_ratio), log_ratio, -jnp.inf)

            miss = jnp.exp(jnp.minimum(log_ratio, 0.0)) - best_acceptance_rate(size)
            time = 1.0 + state.step * num_proposals + turn
            log_scale = walker.log_scale + in_warmup * miss * time**-_SCALE_DECAY
            log_scale = jnp.minimum(log_scale, proposal.largest_log_scale)

            accept = is_accepted(log_ratio, random.exponential(for_test))
            position, evaluation = select(accept, (jump.position, new), (walker.position, old))
            return _Walker(position, evaluation, log_scale, put(walker.noise, turn, noise))

        no_noise = {name: jnp.zeros((most_proposals, *x.shape)) for name, x in observed.items()}
        start = _Walker(position, evaluate(position), state.log_scale, no_noise)
        end = lax.fori_loop(0, num_proposals, propose, start)
        state = lax.cond(
            in_warmup, lambda: _adapt(state, evaluate, end, num_proposals), lambda: state
        )
        return state._replace(z=end.evaluation.values, log_scale=end.log_scale, step=state.step + 1)

    def _log_ratio(
        self,
        key: Array,
        old: _Evaluation,
        new: _Evaluation,
        data: dict[str, SitePartitions],
        observed: Values,
    ) -> tuple[Array, Values]:
        """The log ratio of the posteriors, and noise with the covariance of each ERPM's statistics.

        A partition is simulated at the new coefficients. Its weight (unnormalised probability) at
        the old coefficients, over its weight at the new ones, has the expectation Z(old) / Z(new),
        and could stand in for that ratio of the normalisers. The product of such ratios along a
        bridge has the same expectation, and varies far less.
        """
        log_ratio = new.log_density - old.log_density
        noise = {}
        for (name, site), own_key in zip(data.items(), random.split(key, len(data)), strict=True):
            new_coef, old_coef = new.coefs[name], old.coefs[name]
            simulated = site.simulate(own_key, new_coef, old_coef, self._steps[name])
            log_ratio += jnp.sum((new_coef - old_coef) * (observed[name] - simulated.bridge_mean))
            noise[name] = simulated.noise
        return log_ratio, noise


def _adapt(
    state: ExchangeState, evaluate: Callable[[Array], _Evaluation], end: _Walker, count: Array
) -> ExchangeState:
    """Move the centre towards this draw, and the precision towards the log posterior's curvature.

    The ERPMs contribute their Fisher information, the covariance of the noise of `count` proposals,
    carried from the coefficients to the position by the chain rule. The other sites add their
    Hessian, with its eigenvalues made positive.
    """
    position = end.position
    _, pull_back = jax.vjp(lambda x: evaluate(x).coefs, position)
    (scores,) = jax.vmap(pull_back)(end.noise)
    hessian = jax.hessian(lambda x: evaluate(x).log_density)(position)
    curvatures, axes = jnp.linalg.eigh(hessian)
    latest = scores.T @ scores / count + (axes * jnp.abs(curvatures)) @ axes.T
    rate = 1 / (2 + position.size / count + state.step**_PRECISION_DECAY)
    blend = state.precision + rate * (latest - state.precision)

    share = (_CENTRE_POWER + 1) / (_CENTRE_POWER + 1 + state.num_averaged)
    return state._replace(
        precision=jnp.where(jnp.isfinite(blend).all(), blend, state.precision),
        centre=state.centre + share * (position - state.centre),
        num_averaged=state.num_averaged + 1,
    )


def offer_kernels(request: KernelRequest) -> list[KernelOffer]:
    """Kernels for latent ERPM partitions, and for the sites behind an intractable normaliser."""
    program, outline = request.program, request.outline
    intractable = find_intractable(program, outline)
    refuse_unnormalized(intractable, frozenset())
    offers = offer_latent_kernels(request)
    parents = {parent for site in intractable.values() for parent in site.parents}
    sites = tuple(name for name in outline.shapes if name in parents)
    if sites:
        kernel = Exchange(program.model)
        kernel.plan(program, outline, sites, intractable)
        offers.append(KernelOffer(kernel, sites, kernel.explain()))
    return offers
