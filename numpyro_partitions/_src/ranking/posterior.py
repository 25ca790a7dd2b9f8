"""The posterior of a model of ranked tiers, and the moves that score it.

The *matrix* holds the chance that one tier beats another, and a *score* is an unnormalised log
posterior density. A move that changes whole tiers or the prior's parameters takes the matrix along,
by holding fixed the `quantiles` of its entries in approximations of their conditionals; see
`matrix_moves`. `quantiles` is None if the kernel does not update the matrix.
"""

from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp
from numpyro.distributions import biject_to

from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.types import Site, Values
from numpyro_partitions._src.kernels.metropolis import select
from numpyro_partitions._src.ranking import matrix_moves, tier_moves
from numpyro_partitions._src.ranking.davidson import BlockDavidson
from numpyro_partitions._src.ranking.games import Games
from numpyro_partitions._src.ranking.laws import Binomial, Davidson, Law
from numpyro_partitions._src.ranking.roles import SiteRoles
from numpyro_partitions._src.ranking.sweep import Totals

#: The number of steps that each parameter takes after a sweep.
_HYPER_PASSES = 3


class Point(NamedTuple):
    """The values that the moves change."""

    labels: Array
    num_tiers: Array
    matrix: Array
    hyper: Array  # the parameters of the matrix's prior and of the games' law, unconstrained


class _HyperWalk(NamedTuple):
    hyper: Array
    matrix: Array
    score: Array
    acceptance_rates: Array


def _read_games(site: Site) -> Games:
    likelihood = site["fn"]
    return likelihood._games(likelihood.check_value(site["value"]))


class TierPosterior:
    """The conditional of the sites that have `roles`, given the others' values in `program`."""

    def __init__(self, roles: SiteRoles, program: Program, values: Values) -> None:
        self._roles = roles
        self._program = program
        self._dtypes = {name: value.dtype for name, value in values.items()}
        sites = program.trace(values)
        self.games = _read_games(sites[roles.games])
        self._transforms = {name: biject_to(sites[name]["fn"].support) for name in roles.hyper}
        hyper = [transform.inv(values[name]) for name, transform in self._transforms.items()]
        self.start = Point(
            labels=values[roles.labels],
            num_tiers=jnp.asarray(sites[roles.labels]["fn"].num_active, jnp.int32),
            matrix=sites[roles.games]["fn"].win_probs,
            hyper=jnp.array(hyper, float),
        )
        self._max_tiers = self.start.matrix.shape[0]

    def values(self, point: Point) -> Values:
        """The value of each of the kernel's sites at this point."""
        roles = self._roles
        values = {roles.labels: point.labels}
        for index, (name, transform) in enumerate(self._transforms.items()):
            values[name] = transform(point.hyper[index])
        if roles.matrix:
            values[roles.matrix] = point.matrix
        if roles.num_tiers:
            values[roles.num_tiers] = point.num_tiers
        return {name: jnp.asarray(values[name], dtype) for name, dtype in self._dtypes.items()}

    def sites(self, point: Point) -> dict[str, Site]:
        return self._program.trace(self.values(point))

    def law(self, sites: dict[str, Site]) -> Law:
        likelihood = sites[self._roles.games]["fn"]
        if isinstance(likelihood, BlockDavidson):
            return Davidson.of(self.games, likelihood.draw_weight, likelihood.home_advantage)
        return Binomial()

    def totals(self, labels: Array) -> Totals:
        return Totals(tally(labels, self._max_tiers), self.games.counts(labels, self._max_tiers))

    def score(self, point: Point, totals: Totals, quantiles: Array | None) -> tuple[Array, Array]:
        """The matrix that goes with this point, and the score.

        With `quantiles`, the matrix is rebuilt from them, and the score is a density over the
        quantiles rather than over the entries.
        """
        roles = self._roles
        sites = self.sites(point)
        log_prior = sites[roles.labels]["fn"].log_prob_sizes(totals.sizes)
        log_prior += sum(site_log_probs(sites[name]).sum() for name in roles.others)
        for (name, transform), free in zip(self._transforms.items(), point.hyper, strict=True):
            log_prior += transform.log_abs_det_jacobian(free, sites[name]["value"])
        if roles.num_tiers:
            in_support = sites[roles.num_tiers]["fn"].support(point.num_tiers)
            fits_arrays = point.num_tiers <= self._max_tiers
            log_prior = jnp.where(in_support & fits_arrays, log_prior, -jnp.inf)

        law = self.law(sites)
        if roles.matrix and quantiles is not None:
            evidence = law.evidence(totals.counts)
            matrix, fit = matrix_moves.follow(sites[roles.matrix]["fn"], evidence, quantiles)
        else:
            matrix = point.matrix
            fit = law.log_likelihoods(totals.counts, matrix).sum()
        score = log_prior + fit
        return matrix, jnp.where(jnp.isfinite(score), score, -jnp.inf)

    def update_matrix(
        self, key: Array, point: Point, totals: Totals, overshoots: Array | None
    ) -> tuple[Point, Array | None]:
        """The point with a new matrix, and the quantiles that the other moves hold fixed."""
        if not self._roles.matrix:
            return point, None
        sites = self.sites(point)
        prior, evidence = sites[self._roles.matrix]["fn"], self.law(sites).evidence(totals.counts)
        matrix = matrix_moves.update_entries(key, prior, evidence, point.matrix, overshoots)
        return point._replace(matrix=matrix), matrix_moves.quantiles_of(prior, evidence, matrix)

    def update_hyper(
        self, key: Array, point: Point, totals: Totals, quantiles: Array | None, scales: Array
    ) -> tuple[Point, Array, Array]:
        """Metropolis steps on each parameter in turn, uniform within plus or minus its scale.

        :return: the new point, its score, and each parameter's acceptance rate.
        """
        size = point.hyper.size

        def step(walk: _HyperWalk, inputs: tuple[Array, Array]) -> tuple[_HyperWalk, None]:
            turn, (for_jump, for_test) = inputs
            # Turn 0 only scores the start, so that the density is compiled once.
            is_move = turn > 0
            is_chosen = (jnp.arange(size) == turn % max(size, 1)) & is_move
            hyper = walk.hyper + is_chosen * scales * (2 * for_jump - 1)
            matrix, score = self.score(point._replace(hyper=hyper), totals, quantiles)
            accept = score - walk.score > jnp.log(for_test)
            hyper, matrix = select(accept & is_move, (hyper, matrix), (walk.hyper, walk.matrix))
            rates = walk.acceptance_rates + is_chosen * accept / _HYPER_PASSES
            return _HyperWalk(hyper, matrix, jnp.where(accept, score, walk.score), rates), None

        num_turns = 1 + _HYPER_PASSES * size
        start = _HyperWalk(point.hyper, point.matrix, jnp.full((), -jnp.inf), jnp.zeros(size))
        end, _ = lax.scan(step, start, (jnp.arange(num_turns), random.uniform(key, (num_turns, 2))))
        return point._replace(hyper=end.hyper, matrix=end.matrix), end.score, end.acceptance_rates

    def move_tiers(
        self,
        key: Array,
        point: Point,
        score: Array,
        quantiles: Array | None,
        strengths: tier_moves.Strengths,
        force: Array,
        restarts: Array,
    ) -> Point:
        """Metropolis-Hastings moves of whole tiers. Returns the new point.

        With `force`, the last move is accepted unless it is impossible. That does not keep the
        posterior, and is only for warm-up's search among modes. If it also `restarts`, that move
        deals all tiers afresh.
        """
        num_kinds = tier_moves.num_kinds(count_may_change=bool(self._roles.num_tiers))
        num_steps = num_kinds // 2

        def step(
            carry: tuple[Point, Array], inputs: tuple[Array, Array]
        ) -> tuple[tuple[Point, Array], None]:
            (point, score), (is_forced, uniforms) = carry, inputs
            for_kind, for_test, for_proposal = uniforms[0], uniforms[1], uniforms[2:]
            kind = tier_moves.choose_kind(for_kind, num_kinds, is_forced, restarts)
            labels, num_tiers, log_hastings = tier_moves.propose(
                kind, for_proposal, point.labels, point.num_tiers, strengths, is_forced
            )
            new = point._replace(labels=labels, num_tiers=num_tiers)
            matrix, new_score = self.score(new, self.totals(labels), quantiles)
            threshold = jnp.where(is_forced, -jnp.inf, jnp.log(for_test))
            accept = new_score - score + log_hastings > threshold
            return select(accept, (new._replace(matrix=matrix), new_score), carry), None

        forced = force & (jnp.arange(num_steps) == num_steps - 1)
        uniforms = random.uniform(key, (num_steps, 2 + tier_moves.num_uniforms(point.labels.size)))
        (point, _), _ = lax.scan(step, (point, score), (forced, uniforms))
        return point
