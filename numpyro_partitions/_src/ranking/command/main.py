"""The subcommand `rank`: read the games, sample the tiers, and report them."""

import argparse
import sys
import warnings

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from numpyro_partitions._src.base.types import Model
from numpyro_partitions._src.command import flags
from numpyro_partitions._src.command.reporting import show
from numpyro_partitions._src.ranking.command import arguments
from numpyro_partitions._src.ranking.command import model as default
from numpyro_partitions._src.ranking.data import Matches
from numpyro_partitions._src.ranking.summary import standings
from numpyro_partitions._src.runs.sample import sample
from numpyro_partitions._src.tables.writing import check_outputs, write_table

Draws = dict[str, np.ndarray]  # each site's, as [chains, draws, ...]

_COLUMN_FLAGS = ("winner", "loser", "count", "draw", "result", "neutral", "ignore")
_SIDE_FLAGS = ("sides", "scores", "wins", "outcomes", "home")
# The chains have converged if they are within these limits.
_MAX_R_HAT, _MIN_ESS, _MAX_TIER_GAP = 1.01, 400, 0.5
#: A limit binds if this share of the draws, or a win probability within this much, reaches it.
_AT_THE_LIMIT = 0.01
#: In the simulated season, each tier of lead adds this to the chance of winning.
_EDGE_PER_TIER = 0.16


def analyse(args: argparse.Namespace, model: Model = default.model) -> None:
    check_outputs([args.out], [args.file])
    if args.file:
        columns = {name: getattr(args, name) for name in _COLUMN_FLAGS + _SIDE_FLAGS}
        matches = Matches.from_table(args.file, **columns, **flags.reading(args))
    else:
        show("Simulated: players named A, B and C are in tiers 1, 2 and 3.")
        matches = _simulate_season(args.seed)
    show(matches)

    draws = _sample_posterior(model, matches, args)
    _report_chains(draws)
    _report_draws_and_home(draws)
    tiers, win_probs, size = draws["tiers"], draws["win_probs"], arguments.size(args)
    if args.tiers is None:
        # Tier 2 of 3 is not tier 2 of 5, so keep only the draws with the likeliest number.
        size = _report_number_of_tiers(draws["num_tiers"], size)
        chosen = draws["num_tiers"] == size
        tiers = tiers[chosen]
        win_probs = win_probs[chosen][:, :size, :size]

    _report_matrix(win_probs, matches, args.beta_max)
    table = standings(tiers, matches.players, size)
    show(f"\n{table.to_string(index=False, max_rows=40, float_format='%.2f')}")
    if args.out:
        write_table(table.round(6), args.out, inputs=args.file)


def _simulate_season(seed: int, num_players: int = 30, num_games: int = 2000) -> Matches:
    """Three equal tiers. Each player's name tells their true tier."""
    rng = np.random.default_rng(seed)
    tiers = np.arange(num_players) % 3
    names = np.array([f"{'ABC'[tier]}{i // 3 + 1}" for i, tier in enumerate(tiers)])
    first = rng.integers(num_players, size=num_games)
    second = (first + rng.integers(1, num_players, size=num_games)) % num_players
    won = rng.random(num_games) < 0.5 + _EDGE_PER_TIER * (tiers[second] - tiers[first])
    winner, loser = np.where(won, [first, second], [second, first])
    return Matches.from_table({"winner": names[winner], "loser": names[loser]})


def _sample_posterior(model: Model, matches: Matches, args: argparse.Namespace) -> Draws:
    warnings.filterwarnings("ignore", "The players form")  # already said, with their names
    warnings.filterwarnings("ignore", "Not converged")  # `_report_chains` says so
    result = sample(
        model,
        matches,
        arguments.size(args),
        infer_count=args.tiers is None,
        prior=args.prior,
        beta_max=args.beta_max,
        key=args.seed,
        num_warmup=args.samples,
        num_samples=args.samples,
        progress_bar=sys.stderr.isatty(),
    )
    return result.draws


def _report_chains(draws: Draws) -> None:
    """Say how well the chains agree on the win matrix and on the tiers."""
    rows, columns = np.triu_indices(draws["win_probs"].shape[-1], 1)
    if not rows.size:
        return
    entries = draws["win_probs"][..., rows, columns].astype(float)
    r_hat, ess = split_gelman_rubin(entries).max(), effective_sample_size(entries).min()
    gap = np.ptp(draws["tiers"].mean(1), axis=0).max()
    show(f"Win matrix: largest R-hat {r_hat:.4f}, smallest ESS {ess:.0f}.")
    show(f"Chains differ on a player's mean tier by at most {gap:.3f}.")
    if not (r_hat < _MAX_R_HAT and ess > _MIN_ESS and gap < _MAX_TIER_GAP):
        show("The chains have not converged. Raise --samples before relying on the results.")


def _report_draws_and_home(draws: Draws) -> None:
    def describe(values: np.ndarray) -> str:
        lower, upper = np.quantile(values, [0.025, 0.975])
        r_hat = split_gelman_rubin(values.astype(float))
        return f"{values.mean():.2f} (95% interval {lower:.2f} to {upper:.2f}; R-hat {r_hat:.3f})"

    if (weight := draws.get("draw_weight")) is not None:
        show(f"Share of draws between equals, on neutral ground: {describe(weight / (2 + weight))}")
    if (advantage := draws.get("home_advantage")) is not None:
        show(f"Playing at home multiplies the odds of a win by: {describe(np.exp(advantage))}")


def _report_number_of_tiers(counts: np.ndarray, limit: int) -> int:
    """Print the posterior of the number of tiers, and give its mode."""
    shares = np.bincount(counts.ravel(), minlength=limit + 1) / counts.size
    listed = [f"{count}: {share:.3f}" for count, share in enumerate(shares) if share]
    show(f"Number of tiers: {', '.join(listed)}")
    if shares[limit] > _AT_THE_LIMIT:
        show(f"The data may support more than {limit} tiers; --max-tiers raises that limit.")
    return int(shares.argmax())


def _report_matrix(win_probs: np.ndarray, matches: Matches, beta_max: float) -> None:
    size = win_probs.shape[-1]
    matrix = win_probs.reshape(-1, size, size).mean(0, dtype=float)
    conditions = " on neutral ground" * matches.has_home + ", if either wins" * matches.has_draws
    show(f"\nGiven {size} tiers, the probability that the row beats the column{conditions}:")
    for row in matrix:
        show(" ".join(f"{chance:5.2f}" for chance in row))
    if size > 1 and matrix[0, -1] > beta_max - _AT_THE_LIMIT:
        show("The matrix presses against --beta-max. Consider raising it.")
