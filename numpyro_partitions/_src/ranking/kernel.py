"""The kernel for ranked tiers."""

from collections.abc import Collection
from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.analysis.outline import outline_model
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.types import Model, Values
from numpyro_partitions._src.kernels.metropolis import select
from numpyro_partitions._src.kernels.offers import KernelOffer, KernelRequest
from numpyro_partitions._src.kernels.site_kernel import SiteKernel
from numpyro_partitions._src.kernels.start import Starter, init_near_mean
from numpyro_partitions._src.ranking.games import Games
from numpyro_partitions._src.ranking.posterior import Point, TierPosterior
from numpyro_partitions._src.ranking.reading.pairs import warn_if_disconnected, warn_if_listed_twice
from numpyro_partitions._src.ranking.roles import SiteRoles, find_roles
from numpyro_partitions._src.ranking.sweep import GamesByPlayer, schedule, sweep
from numpyro_partitions._src.ranking.tier_moves import Strengths, estimate_strengths
from numpyro_partitions._src.ranking.warmup import (
    Tuning,
    adapt_reach,
    adapt_scales,
    first_tuning,
    is_forced,
    is_restart,
    judge,
    search_length,
)

#: If at most this many pairs of players met, a turn costs so little that each draw makes several.
_FEW_PAIRS = 20_000
_SEVERAL_TURNS = 4
# A turn makes a sweep for every so many players, up to a limit.
_PLAYERS_PER_SWEEP, _MOST_SWEEPS = 250, 8
#: In warm-up's search, a turn with several sweeps makes this many times more.
_SEARCH_EFFORT = 2


def _sweeps_per_turn(num_players: int, num_pairs: int) -> int:
    """Several among many players, unless they have so many opponents that their tiers are plain.

    Moves of whole tiers are then costly and seldom accepted, and the sweeps must do their work.
    """
    num_opponents = 2 * num_pairs // num_players
    return min(max(num_players // max(_PLAYERS_PER_SWEEP, num_opponents), 1), _MOST_SWEEPS)


class _Swept(NamedTuple):
    """The chain after a sweep and the updates of the matrix and its prior's parameters."""

    point: Point
    tuning: Tuning
    score: Array
    log_mass: Array  # of the present mode: the score plus the labels' entropy, averaged over sweeps
    quantiles: Array | None


class LabelState(NamedTuple):
    z: Values
    strengths: Strengths
    tuning: Tuning
    turn: Array  # the number of turns so far
    rng_key: Array


class LabelGibbs(SiteKernel[LabelState]):
    """Updates :class:`DirichletLabels` that :class:`BlockBinomial` or :class:`BlockDavidson` uses.

    It runs alone or in `Gibbs`. The labels are the players' tiers, and a *sweep* updates each
    player's tier once. The kernel can also be given the win matrix, the numbers that its prior or
    the games depend on, and the number of tiers. These then move together, which mixes far better.

    If it has the matrix and `tier_moves`, the first half of warm-up searches among modes: it forces
    a merge or a split of tiers, or both, lets the chain settle, and goes back unless that was a
    gain. Every later move leaves the posterior unchanged.

    :param proposal: "gibbs" draws each label from its exact conditional. "distance" proposes a
        nearby tier, with a typical distance for each player that adapts during warm-up, as in
        section 5.0.2 of Santi's draft on partially ordered Markov models.
    :param num_sweeps: sweeps in each draw, each followed by the other moves. By default there are
        4 such turns, or 1 above 20,000 pairs. From 500 players a default turn may have up to 8
        sweeps, of which all but the last favour a change of tier.
    :param tier_moves: whether to exchange, shift, split and merge whole tiers.
    """

    def __init__(
        self,
        model: Model,
        *,
        proposal: str = "gibbs",
        num_sweeps: int | None = None,
        tier_moves: bool = True,
    ) -> None:
        super().__init__(model)
        if proposal not in ("gibbs", "distance"):
            raise ValueError(f'`proposal` must be "gibbs" or "distance", not {proposal!r}.')
        self._proposal = proposal
        self._tier_moves = tier_moves
        self._num_sweeps = None if num_sweeps is None else check_count("num_sweeps", num_sweeps)
        self._planned: Program | None = None

    def _adopt(self, program: Program, roles: SiteRoles) -> None:
        """Prepare to update the sites that have these roles."""
        if roles.num_tiers and not self._tier_moves:
            raise ValueError(
                f"'{roles.num_tiers}' changes only by moves that need `tier_moves=True`."
            )
        self._roles = roles
        self._planned = program
        self._games_checked = False

    def _plan_alone(self, program: Program, own: Collection[str]) -> None:
        """Prepare to update exactly the sites `own`, or say why that cannot be done."""

        def refusal(obstacle: str) -> ValueError:
            return ValueError(
                f"LabelGibbs cannot update {[*own]}, because {obstacle}. Use `AutoGibbs(model)`."
            )

        whole = program.unconditioned()
        outline = outline_model(whole)
        labels = [name for name in own if name in outline.labels]
        if not labels:
            raise refusal("it has no labels")
        roles = find_roles(whole, outline, labels[0], own)
        if isinstance(roles, str):
            raise refusal(roles)
        if without_role := [name for name in own if name not in roles.sites]:
            raise refusal(f"it has no move for {without_role}")
        self._adopt(whole, roles)

    def explain(self) -> str:
        """The moves that the last run made, and why."""
        if self._planned is None:
            raise RuntimeError("The moves depend on the model's arguments. Run the kernel first.")
        roles = self._roles
        moves = ["Gibbs sweeps" if self._proposal == "gibbs" else "distance proposals"]
        if self._tier_moves:
            moves.append("moves of whole tiers")
        if roles.matrix:
            moves.append("a matrix that follows them")
        return (
            f"{', '.join(roles.sites)}: LabelGibbs ({', '.join(moves)}), because '{roles.games}' "
            f"is the only use of '{roles.labels}'."
        )

    def start(
        self, key: Array, num_warmup: int, values: Values | None, program: Program
    ) -> LabelState:
        key, for_start = random.split(key)
        is_planned = program.is_same_call(self._planned)
        if not (is_planned and values and values.keys() == set(self._roles.sites)):
            own = outline_model(program)
            self._plan_alone(program, own.shapes)
            values = Starter(program, own, init_near_mean)(for_start, values)
        assert values is not None
        labels = jnp.asarray(values[self._roles.labels], jnp.int32)
        posterior = TierPosterior(self._roles, program, {**values, self._roles.labels: labels})
        point, games = posterior.start, posterior.games
        if not self._games_checked and games.are_known:
            _check_games(games, labels.size)
            self._games_checked = True

        num_pairs = len(games.first)
        default_turns = _SEVERAL_TURNS if num_pairs <= _FEW_PAIRS else 1
        self._turns_per_draw = self._num_sweeps or default_turns
        self._warmup_turns = num_warmup * self._turns_per_draw
        # Scores from different draws are comparable only if no other kernel changes the matrix.
        searches = self._roles.matrix and self._tier_moves
        self._search_end = search_length(self._warmup_turns) if searches else 0
        is_default = self._num_sweeps is None and self._proposal == "gibbs"
        self._sweeps_per_turn = _sweeps_per_turn(labels.size, num_pairs) if is_default else 1
        strengths = estimate_strengths(games, labels.size)
        return LabelState(
            posterior.values(point), strengths, first_tuning(point), jnp.int32(0), key
        )

    def step(self, key: Array, state: LabelState, program: Program) -> LabelState:
        posterior = TierPosterior(self._roles, program, state.z)
        games = schedule(posterior.games, posterior.start.labels.size)

        def one_turn(
            carry: tuple[Point, Tuning], inputs: tuple[Array, Array]
        ) -> tuple[tuple[Point, Tuning], None]:
            (point, tuning), (turn, keys) = carry, inputs
            return self._turn(keys, turn, point, tuning, posterior, games, state.strengths), None

        turns = state.turn + 1 + jnp.arange(self._turns_per_draw, dtype=jnp.int32)
        keys = random.split(key, (self._turns_per_draw, 2))
        (point, tuning), _ = lax.scan(one_turn, (posterior.start, state.tuning), (turns, keys))
        return state._replace(z=posterior.values(point), tuning=tuning, turn=turns[-1])

    def _sweeps(
        self,
        key: Array,
        turn: Array,
        point: Point,
        tuning: Tuning,
        posterior: TierPosterior,
        games: GamesByPlayer,
    ) -> _Swept:
        """Update the players, the matrix and its prior's parameters, once or several times.

        If many tiers are uncertain, the labels and the matrix hold each other back. So all updates
        but the last *overshoot*: they go to the far side of the conditional, which carries the
        chain on in one direction. The last draws afresh, so that every state can be reached.
        """
        in_warmup = turn <= self._warmup_turns
        has_several = self._sweeps_per_turn > 1
        count: Array | int = 1
        if has_several:
            # A trial that is judged before it has settled would lose to a worse mode that has.
            is_searching = turn <= self._search_end
            count = self._sweeps_per_turn * jnp.where(is_searching, _SEARCH_EFFORT, 1)

        def one_sweep(index: Array | int, now: _Swept) -> _Swept:
            for_sweep, for_matrix, for_hyper = random.split(random.fold_in(key, index), 3)
            point, tuning = now.point, now.tuning
            overshoots = jnp.asarray(index < count - 1) if has_several else None

            sites = posterior.sites(point)
            weights = sites[self._roles.labels]["fn"].weights
            log_ratios = posterior.law(sites).log_ratios(point.matrix)
            log_reach = tuning.log_distances if self._proposal == "distance" else None
            labels, totals, entropy = sweep(
                for_sweep, point.labels, games, weights, log_ratios, log_reach, overshoots
            )
            if log_reach is not None:
                tuning = adapt_reach(tuning, labels != point.labels, turn, in_warmup)
            point = point._replace(labels=labels)

            point, quantiles = posterior.update_matrix(for_matrix, point, totals, overshoots)
            scales = tuning.hyper_scales
            point, score, rates = posterior.update_hyper(
                for_hyper, point, totals, quantiles, scales
            )
            tuning = adapt_scales(tuning, rates, turn, in_warmup)
            log_mass = now.log_mass + (score + entropy) / count
            return _Swept(point, tuning, score, log_mass, quantiles)

        no_quantiles = jnp.zeros(point.matrix.shape) if self._roles.matrix else None
        start = _Swept(point, tuning, jnp.zeros(()), jnp.zeros(()), no_quantiles)
        return lax.fori_loop(0, count, one_sweep, start) if has_several else one_sweep(0, start)

    def _turn(
        self,
        keys: Array,
        turn: Array,
        point: Point,
        tuning: Tuning,
        posterior: TierPosterior,
        games: GamesByPlayer,
        strengths: Strengths,
    ) -> tuple[Point, Tuning]:
        """Make the sweeps, and then the moves of whole tiers."""
        for_sweeps, for_tiers = keys
        swept = self._sweeps(for_sweeps, turn, point, tuning, posterior, games)
        point, tuning, score, log_mass, quantiles = swept
        if not self._tier_moves:
            return point, tuning

        search_end = self._search_end
        tuning, is_judged = judge(tuning, point, log_mass, turn, search_end)
        point = select(is_judged, tuning.best, point)
        force, restarts = is_forced(turn, search_end), is_restart(turn)
        moved = posterior.move_tiers(for_tiers, point, score, quantiles, strengths, force, restarts)
        # After a return to the best point, `score` and `quantiles` belong to the point that was
        # left, so the move that was computed from them is dropped.
        return select(is_judged, point, moved), tuning


def _check_games(games: Games, num_players: int) -> None:
    results = np.stack(games.points, 1)
    has_games = results.any(1)
    first, second = np.asarray(games.first)[has_games], np.asarray(games.second)[has_games]
    warn_if_disconnected(first, second, range(num_players))
    warn_if_listed_twice(first, second, results[has_games])


def offer_kernels(request: KernelRequest) -> list[KernelOffer]:
    """A `LabelGibbs` for each latent vector of tiers that only the games use."""
    offers = []
    free = list(request.free)
    for labels in request.sites:
        if labels not in free:
            continue
        roles = find_roles(request.program, request.outline, labels, free)
        if isinstance(roles, SiteRoles):
            kernel = LabelGibbs(request.model)
            kernel._adopt(request.program, roles)
            offers.append(KernelOffer(kernel, roles.sites, kernel.explain()))
            free = [site for site in free if site not in roles.sites]
    return offers
