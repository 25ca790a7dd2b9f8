"""Ranked tiers of players, with their uncertainty, from the results of games.

    python models/ranking.py                           # a simulated season
    python models/ranking.py RESULTS.csv --tiers 5 --out TIERS.csv

RESULTS has the columns winner and loser, and may have count; no other column is read unless an
option names it. Without --tiers, the number of tiers is inferred.
"""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
import sys
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions import infer
from numpyro_partitions.data import Matches, check_outputs, write_table
import numpyro_partitions.distributions as pdist
from numpyro_partitions.summary import ranking

MOST_TIERS = 50
# The chains have converged if they are within these limits.
MAX_R_HAT, MIN_ESS, MAX_TIER_GAP = 1.01, 400, 0.5
#: A limit binds if this share of the draws, or a win probability within this much, reaches it.
AT_THE_LIMIT = 0.01
#: In the simulated season, each tier of lead adds this to the chance of winning.
EDGE_PER_TIER = 0.16


def model(
    matches: Matches, size: int, infer_count: bool, prior: str = "overlap", beta_max: float = 0.85
) -> None:
    """There are `size` tiers, or with `infer_count` at most that many."""
    count = numpyro.sample("num_tiers", pdist.TruncatedPoisson(1.0, size)) if infer_count else None
    matrices: dist.Distribution
    if prior == "sst":
        matrices = pdist.SSTMatrix(size, beta_max=beta_max, num_active=count)
    else:
        alpha = numpyro.sample("alpha", dist.LogNormal(0.0, 1.0))
        overlap = numpyro.sample("overlap", dist.LogNormal(-1.0, 1.0)) if prior != "bands" else None
        matrices = pdist.POMM(size, alpha, overlap, beta_max, num_active=count)
    win_probs = numpyro.sample("win_probs", matrices)
    labels = pdist.DirichletLabels(matches.num_players, np.ones(size), num_active=count)
    tiers = numpyro.sample("tiers", labels)
    games = pdist.BlockBinomial(
        tiers, win_probs, matches.first, matches.second, matches.total_count
    )
    numpyro.sample("wins", games, obs=matches.wins)


def simulate_season(seed: int, num_players: int = 30, num_games: int = 2000) -> Matches:
    """Three equal tiers. Each player's name tells their true tier."""
    rng = np.random.default_rng(seed)
    tiers = np.arange(num_players) % 3
    names = np.array([f"{'ABC'[tier]}{i // 3 + 1}" for i, tier in enumerate(tiers)])
    first = rng.integers(num_players, size=num_games)
    second = (first + rng.integers(1, num_players, size=num_games)) % num_players
    won = rng.random(num_games) < 0.5 + EDGE_PER_TIER * (tiers[second] - tiers[first])
    winner, loser = np.where(won, [first, second], [second, first])
    return Matches.from_table({"winner": names[winner], "loser": names[loser]})


def report_chains(draws: dict[str, np.ndarray]) -> None:
    """Say how well the chains agree on the win matrix and on the tiers."""
    rows, columns = np.triu_indices(draws["win_probs"].shape[-1], 1)
    if not rows.size:
        return
    entries = draws["win_probs"][..., rows, columns].astype(float)
    r_hat = numpyro.diagnostics.split_gelman_rubin(entries).max()
    ess = numpyro.diagnostics.effective_sample_size(entries).min()
    gap = np.ptp(draws["tiers"].mean(1), axis=0).max()
    print(f"Win matrix: largest R-hat {r_hat:.4f}, smallest ESS {ess:.0f}.")
    print(f"Chains differ on a player's mean tier by at most {gap:.3f}.")
    if not (r_hat < MAX_R_HAT and ess > MIN_ESS and gap < MAX_TIER_GAP):
        print("The chains have not converged. Raise --samples before relying on the results.")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", metavar="FILE")
    number = parser.add_mutually_exclusive_group()
    number.add_argument("--tiers", type=int, metavar="K", help="the number of tiers")
    number.add_argument("--max-tiers", type=int, default=10, help="if it is inferred; default 10")
    parser.add_argument("--prior", choices=["overlap", "bands", "sst"], default="overlap")
    parser.add_argument("--beta-max", type=float, default=0.85, help="the highest win probability")
    parser.add_argument("--winner", default="winner", help="the name of that column")
    parser.add_argument("--loser", default="loser", help="the name of that column")
    parser.add_argument("--count", help="the name of that column")
    parser.add_argument("--out", help="a file for every player's tier probabilities")
    parser.add_argument(
        "--samples", type=int, default=1000, help="per chain, after as much warm-up"
    )
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    args.size = args.max_tiers if args.tiers is None else args.tiers
    if not 1 <= args.size <= MOST_TIERS:
        parser.error(f"--tiers and --max-tiers must be from 1 to {MOST_TIERS}")
    if not 0.5 < args.beta_max < 1:
        parser.error("--beta-max must be above 1/2 and below 1")
    if not 0 <= args.seed < 2**32 or args.samples < 10:
        parser.error("--seed must be from 0 to 2^32 - 1, and --samples at least 10")
    return args


def read_matches(args: argparse.Namespace) -> Matches:
    if not args.file:
        print("Simulated: players named A, B and C are in tiers 1, 2 and 3.")
        return simulate_season(args.seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        matches = Matches.from_table(
            args.file, winner=args.winner, loser=args.loser, count=args.count
        )
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning: {message}", file=sys.stderr)
    return matches


def sample_posterior(matches: Matches, args: argparse.Namespace) -> dict[str, np.ndarray]:
    """The draws of each site, as [chains, draws, ...]."""
    warnings.filterwarnings("ignore", "The players form")  # already said, with their names
    warnings.filterwarnings("ignore", "Not converged")  # `report_chains` says so
    result = infer.sample(
        model,
        matches,
        args.size,
        infer_count=args.tiers is None,
        prior=args.prior,
        beta_max=args.beta_max,
        key=args.seed,
        num_warmup=args.samples,
        num_samples=args.samples,
        progress_bar=sys.stderr.isatty(),
    )
    return result.draws


def report_number_of_tiers(counts: np.ndarray, limit: int) -> int:
    """Print the posterior of the number of tiers, and give its mode."""
    shares = np.bincount(counts.ravel(), minlength=limit + 1) / counts.size
    listed = [f"{count}: {share:.3f}" for count, share in enumerate(shares) if share]
    print("Number of tiers:", ", ".join(listed))
    if shares[limit] > AT_THE_LIMIT:
        print(f"The data may support more than {limit} tiers; --max-tiers raises that limit.")
    return int(shares.argmax())


def report_matrix(win_probs: np.ndarray, beta_max: float) -> None:
    size = win_probs.shape[-1]
    matrix = win_probs.reshape(-1, size, size).mean(0, dtype=float)
    print(f"\nGiven {size} tiers, the probability that the row beats the column:")
    for row in matrix:
        print(" ".join(f"{chance:5.2f}" for chance in row))
    if size > 1 and matrix[0, -1] > beta_max - AT_THE_LIMIT:
        print("The matrix presses against --beta-max. Consider raising it.")


@contextmanager
def errors_in_one_line() -> Iterator[None]:
    try:
        yield
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


def main() -> None:
    args = parse_arguments()
    with errors_in_one_line():
        check_outputs([args.out], [args.file])
        matches = read_matches(args)
    print(matches, flush=True)

    draws = sample_posterior(matches, args)
    report_chains(draws)
    tiers, win_probs, size = draws["tiers"], draws["win_probs"], args.size
    if args.tiers is None:
        # Tier 2 of 3 is not tier 2 of 5, so keep only the draws with the likeliest number.
        size = report_number_of_tiers(draws["num_tiers"], args.size)
        chosen = draws["num_tiers"] == size
        tiers = tiers[chosen]
        win_probs = win_probs[chosen][:, :size, :size]

    report_matrix(win_probs, args.beta_max)
    table = ranking.standings(tiers, matches.players, size)
    print(f"\n{table.to_string(index=False, max_rows=40, float_format='%.2f')}")
    if args.out:
        with errors_in_one_line():
            write_table(table.round(6), args.out, inputs=args.file)


if __name__ == "__main__":
    main()
