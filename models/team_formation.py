"""What formed these teams? An exponential random partition model of one event.

    python models/team_formation.py                    # a simulated event
    python models/team_formation.py PEOPLE.csv --ties TIES.csv --same language --diff age

PEOPLE has a row for each person, with the columns team and (for ties) id. TIES has two columns of
ids, a row for each pair who knew each other. Without --same or --diff, all other columns are used:
text, and whole numbers from 0 to 12, as categories, and the rest as numbers.
"""

import argparse
from functools import partial
import sys
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, init_to_value
import pandas as pd

from numpyro_partitions.data import read_table
from numpyro_partitions.data.table import as_text, check_output, numeric_columns, require_columns
from numpyro_partitions.distributions import ERPM
from numpyro_partitions.infer import AutoGibbs, FitWarning, fit_erpm
from numpyro_partitions.plot import teams as plot
from numpyro_partitions.summary import teams
from numpyro_partitions.terms import group


def model(labels: np.ndarray, terms: list[group.Term], prior_sd: np.ndarray, sizes: tuple) -> None:
    coef = numpyro.sample("coef", dist.Normal(0.0, prior_sd).to_event(1))
    numpyro.sample("teams", ERPM(len(labels), terms, coef, *sizes), obs=labels)


def simulate_event(seed: int, n: int = 48) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"age": rng.integers(19, 35, n)})
    people["language"] = rng.choice(["de", "en", "fr"], n)
    ties = np.triu(rng.random((n, n)) < 0.03, 1) * 1.0
    ties += ties.T
    terms = [group.num_groups(), group.tie(ties), group.same(people.language)]
    print("Simulated with num_groups -2, tie 2.5, same.language 0.6 and no effect of age.")
    people["team"] = ERPM(n, terms, [-2.0, 2.5, 0.6], 2, 5).sample(jax.random.key(seed))
    return people, ties


def column(people: pd.DataFrame, name: str) -> str:
    """The name as the table spells it."""
    spelled = {str(known).casefold(): known for known in people}
    return require_columns(people, name if name in people else spelled.get(name.casefold(), name))[
        0
    ]


def read_ties(path: str, ids: pd.Series) -> np.ndarray:
    place = {as_text(name): row for row, name in enumerate(ids)}
    if ids.isna().any() or len(place) < len(ids):
        raise ValueError(f"Column {ids.name!r} must give each person an id of their own.")
    pairs = read_table(path, text=True)
    if all(name in place for name in pairs.columns):  # the first line is a tie too
        pairs = read_table(path, text=True, header=False)
    if pairs.shape[1] != 2:
        raise ValueError(f"{path} must have two columns of ids, but has {pairs.columns.tolist()}.")
    ties = np.zeros((len(ids), len(ids)))
    for row, pair in enumerate(pairs.to_numpy(), 1):
        pair = ["" if pd.isna(name) else name.strip() for name in pair]
        pair = [name if name in place else name.removesuffix(".0") for name in pair]
        if unknown := [name for name in pair if name not in place]:
            raise ValueError(f"Row {row} of {path} has {unknown[0]!r}, which is no person's id.")
        ties[place[pair[0]], place[pair[1]]] = ties[place[pair[1]], place[pair[0]]] = 1
    return ties


def choose_columns(people: pd.DataFrame, skip: list[str]) -> tuple[list[str], list[str]]:
    same, diff = [], []
    for name, values in people.items():
        if name in skip or str(name).casefold() == "id" or values.nunique() == 1:
            continue
        if pd.api.types.is_numeric_dtype(values) and not values.dropna().isin(range(13)).all():
            diff.append(name)
        elif values.nunique() <= len(values) / 2:
            same.append(name)
        else:
            print(f"Leaving out {name!r}, which has too many categories; --diff uses numbers.")
    return same, diff


def analyse(args: argparse.Namespace) -> None:
    if args.plot:
        check_output(args.plot, [args.people, args.ties])
    if args.people:
        people = read_table(args.people)
        ties = read_ties(args.ties, people[column(people, args.id)]) if args.ties else None
    else:
        people, ties = simulate_event(args.seed)
    team = people[column(people, args.team)]
    same, diff = ([column(people, name) for name in names] for names in (args.same, args.diff))
    if not same and not diff:
        same, diff = choose_columns(people, [team.name, args.id])
    numeric_columns(people, diff)
    counts = team.value_counts()
    sizes = args.sizes or (int(counts.min()), int(counts.max()))
    print(f"{len(people)} people in {len(counts)} teams; sizes {sizes[0]} to {sizes[1]} allowed\n")

    # With few possible sizes, the size terms would be constant or collinear.
    varies = -(-len(people) // max(sizes[1], 1)) < len(people) // max(sizes[0], 1)
    terms = [group.num_groups()] * varies + [group.sizes_squared()] * (sizes[1] - sizes[0] > 1)
    terms += [] if ties is None else [group.tie(ties)]
    prior_sd = np.array(
        [5.0] * len(terms) + [5 / people[c].std() for c in diff] + [5.0] * len(same)
    )
    terms += [group.diff(people[c]) for c in diff] + [group.same(people[c]) for c in same]
    fit = fit_erpm(team, terms, *sizes, seed=args.seed)
    print(f"Maximum likelihood\n{fit}", flush=True)

    draws = teams.simulate(fit, seed=args.seed)
    check = teams.goodness_of_fit(
        team, draws, numeric=people[diff], categorical=people[same], ties=ties
    )
    print(f"\nGoodness of fit\n{check.summary()[['observed', 'mean', 'lower', 'upper']].round(2)}")
    if args.plot:
        plot.goodness_of_fit(check)[0].figure.savefig(args.plot)
    if not args.draws:
        return

    start = init_to_value(values={"coef": np.where(np.isfinite(fit.coef), fit.coef, 0.0)})
    kernel = AutoGibbs(model, init_strategy=start)
    mcmc = MCMC(
        kernel,
        num_warmup=200,
        num_samples=args.draws,
        num_chains=4,
        chain_method=lambda run: partial(jax.lax.map, run),  # in turn, but compiled only once
        progress_bar=False,
    )
    print("\nPosterior", flush=True)
    mcmc.run(jax.random.key(args.seed), pd.factorize(team)[0], terms, prior_sd, sizes)
    coef = mcmc.get_samples(group_by_chain=True)["coef"]
    print(kernel.explain())
    numpyro.diagnostics.print_summary(dict(zip(fit.names, np.moveaxis(coef, -1, 0), strict=True)))
    if not (fitted := ERPM(len(team), terms, coef.mean((0, 1)), *sizes)).is_exact:
        print(teams.chain_check(fitted, team))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("people", nargs="?", metavar="PEOPLE")
    add("--ties", metavar="TIES")
    add("--team", default="team", help="the column of team names")
    add("--id", default="id", help="the column that TIES refers to")
    add("--same", action="append", default=[], help="a column of categories")
    add("--diff", action="append", default=[], help="a column of numbers")
    add("--sizes", nargs=2, type=int, metavar=("MIN", "MAX"), help="allowed; by default as seen")
    add("--plot", metavar="FILE", help="where to save the goodness-of-fit figure")
    add("--draws", type=int, default=1500, help="per chain; 0 for the MLE alone")
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.ties and not args.people:
        parser.error("--ties needs PEOPLE")
    if args.seed < 0 or (args.draws < 10 and args.draws != 0):
        parser.error("--seed must not be negative, and --draws must be 0 or at least 10")
    warnings.simplefilter("ignore", FitWarning)  # the printed fit says the same
    try:
        analyse(args)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
