"""What formed these teams? An exponential random partition model of one event.

    python models/team_formation.py                    # a simulated event
    python models/team_formation.py PEOPLE.csv --ties TIES.csv --same language,field --diff age

PEOPLE has a row for each person, with the columns team and (for ties) id. TIES has two columns of
ids, a row for each pair who knew each other. Without --same or --diff, all other columns are used:
text, and whole numbers from 0 to 12, as categories, and the rest as numbers.
"""

import argparse
import math
import sys
from typing import NamedTuple
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import init_to_value
import pandas as pd

from numpyro_partitions import data
from numpyro_partitions.distributions import ERPM
from numpyro_partitions.infer import AutoGibbs, FitResult, FitWarning, fit_erpm, sample
from numpyro_partitions.plot.teams import goodness_of_fit as plot_goodness_of_fit
from numpyro_partitions.summary import teams
from numpyro_partitions.terms import group

WARMUP = 200
#: For each coefficient; for a column of numbers, per standard deviation of that column.
PRIOR_SD = 5.0
#: A column that holds only these numbers is taken for categories.
CATEGORY_CODES = range(13)


class Event(NamedTuple):
    """The data, and which columns of `people` the model uses."""

    people: pd.DataFrame
    team: pd.Series
    ties: np.ndarray | None
    same: list[str]  # columns of categories
    diff: list[str]  # columns of numbers


def model(
    labels: np.ndarray, terms: list[group.Term], prior_sd: np.ndarray, sizes: tuple[int, int]
) -> None:
    coef = numpyro.sample("coef", dist.Normal(0.0, prior_sd).to_event(1))
    numpyro.sample("teams", ERPM(len(labels), terms, coef, *sizes), obs=labels)


def simulate_event(seed: int, num_people: int = 48) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"age": rng.integers(19, 35, num_people)})
    people["language"] = rng.choice(["de", "en", "fr"], num_people)
    ties = np.triu(rng.random((num_people, num_people)) < 0.03, 1).astype(float)
    ties += ties.T
    terms = [group.num_groups(), group.tie(ties), group.same(people.language)]
    print("Simulated with num_groups -2, tie 2.5, same.language 0.6 and no effect of age.")
    people["team"] = ERPM(num_people, terms, [-2.0, 2.5, 0.6], 2, 5).sample(jax.random.key(seed))
    return people, ties


def choose_columns(people: pd.DataFrame, skip: list[str]) -> tuple[list[str], list[str]]:
    """The columns of categories, and those of numbers."""
    same, diff = [], []
    for name, values in people.items():
        if name in skip or str(name).casefold() == "id" or values.nunique() == 1:
            continue
        if pd.api.types.is_numeric_dtype(values) and not values.dropna().isin(CATEGORY_CODES).all():
            diff.append(name)
        elif values.nunique() <= len(values) / 2:
            same.append(name)
        else:
            print(f"Leaving out {name!r}, which has too many categories; --diff uses numbers.")
    return same, diff


def read_event(args: argparse.Namespace) -> Event:
    ties = None
    if args.people:
        people = data.read_table(args.people)
        if args.ties:
            ties = data.read_ties(args.ties, people[data.find_column(people, args.id)])
    else:
        people, ties = simulate_event(args.seed)
    team = people[data.find_column(people, args.team)]
    same = [data.find_column(people, name) for name in args.same]
    diff = [data.find_column(people, name) for name in args.diff]
    if not same and not diff:
        same, diff = choose_columns(people, skip=[team.name, args.id])
    data.numeric_columns(people, diff)  # only for its errors, which name the row
    return Event(people, team, ties, same, diff)


def choose_terms(event: Event, sizes: tuple[int, int]) -> tuple[list[group.Term], np.ndarray]:
    """The model's terms, and the prior standard deviation of each coefficient."""
    smallest, largest = sizes
    fewest_teams = math.ceil(len(event.people) / max(largest, 1))
    most_teams = len(event.people) // max(smallest, 1)
    terms = []
    # With few possible sizes, the size terms would be constant or collinear.
    if fewest_teams < most_teams:
        terms.append(group.num_groups())
    if largest - smallest > 1:
        terms.append(group.sizes_squared())
    if event.ties is not None:
        terms.append(group.tie(event.ties))
    prior_sd = [PRIOR_SD] * len(terms)
    for name in event.diff:
        terms.append(group.diff(event.people[name]))
        prior_sd.append(PRIOR_SD / event.people[name].std())
    for name in event.same:
        terms.append(group.same(event.people[name]))
        prior_sd.append(PRIOR_SD)
    return terms, np.array(prior_sd)


def report_goodness_of_fit(event: Event, fit: FitResult, args: argparse.Namespace) -> None:
    check = teams.goodness_of_fit(
        event.team,
        teams.simulate(fit, seed=args.seed),
        numeric=event.people[event.diff],
        categorical=event.people[event.same],
        ties=event.ties,
    )
    print(f"\nGoodness of fit\n{check.summary()[['observed', 'mean', 'lower', 'upper']].round(2)}")
    if args.plot:
        axes = plot_goodness_of_fit(check)
        axes[0].figure.savefig(args.plot)


def analyse(args: argparse.Namespace) -> None:
    data.check_outputs(inputs=[args.people, args.ties], figure=args.plot)
    event = read_event(args)
    team = event.team
    counts = team.value_counts()
    smallest, largest = args.sizes or (int(counts.min()), int(counts.max()))
    sizes = smallest, largest
    print(f"{len(team)} people in {len(counts)} teams; sizes {smallest} to {largest} allowed\n")

    terms, prior_sd = choose_terms(event, sizes)
    fit = fit_erpm(team, terms, *sizes, seed=args.seed)
    print(f"Maximum likelihood\n{fit}", flush=True)
    report_goodness_of_fit(event, fit, args)
    if not args.samples:
        return

    start = np.where(np.isfinite(fit.coef), fit.coef, 0.0)
    kernel = AutoGibbs(model, init_strategy=init_to_value(values={"coef": start}))
    print("\nPosterior", flush=True)
    labels, _ = pd.factorize(team)
    settings = {"key": args.seed, "num_warmup": WARMUP, "num_samples": args.samples}
    result = sample(
        kernel, labels, terms, prior_sd, sizes, progress_bar=sys.stderr.isatty(), **settings
    )
    coef = result.draws["coef"]  # [chains, draws, terms]
    print(result.explain())
    numpyro.diagnostics.print_summary({name: coef[..., j] for j, name in enumerate(fit.names)})
    fitted = ERPM(len(team), terms, coef.mean((0, 1)), *sizes)
    if not fitted.is_exact:
        print(teams.check_chain(fitted, team))


def comma_separated(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("people", nargs="?", metavar="PEOPLE")
    add("--ties", metavar="TIES")
    add("--team", default="team", help="the column of team names")
    add("--id", default="id", help="the column that TIES refers to")
    for flag, kind in ("--same", "categories"), ("--diff", "numbers"):
        text = f"columns of {kind}, comma-separated"
        add(flag, metavar="COLS", type=comma_separated, default=[], action="extend", help=text)
    add("--sizes", nargs=2, type=int, metavar=("MIN", "MAX"), help="allowed; by default as seen")
    add("--plot", metavar="FILE", help="save the goodness-of-fit figure, as .png, .pdf or .svg")
    add("--samples", type=int, default=1500, help="per chain; 0 for the MLE alone")
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.ties and not args.people:
        parser.error("--ties needs PEOPLE")
    if args.seed < 0 or (args.samples < 10 and args.samples != 0):
        parser.error("--seed must not be negative, and --samples must be 0 or at least 10")
    return args


def main() -> None:
    args = parse_arguments()
    warnings.simplefilter("ignore", FitWarning)  # the printed fit says the same
    try:
        analyse(args)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
