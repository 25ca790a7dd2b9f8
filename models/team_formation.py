"""What formed these teams? An exponential random partition model of one event.

    python models/team_formation.py                    # a simulated event
    python models/team_formation.py PEOPLE.csv --ties TIES.csv --same language,field --diff age

PEOPLE has a row for each person, with the columns team and (for ties) id. TIES has two columns of
ids, a row for each pair who knew each other. Without --same or --diff, all other columns are used:
text, and whole numbers from 0 to 12, as categories, and the rest as numbers.
"""

import argparse
import sys
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, init_to_value
import pandas as pd

from numpyro_partitions import data
from numpyro_partitions.distributions import ERPM
from numpyro_partitions.infer import AutoGibbs, FitWarning, configure, fit_erpm
from numpyro_partitions.plot import teams as plot
from numpyro_partitions.summary import teams
from numpyro_partitions.terms import group

CHAINS = 4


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
    data.check_outputs(inputs=[args.people, args.ties], figure=args.plot)
    if args.people:
        people = data.read_table(args.people)
        ids = people[data.find_column(people, args.id)] if args.ties else None
        ties = data.read_ties(args.ties, ids) if args.ties else None
    else:
        people, ties = simulate_event(args.seed)
    team = people[data.find_column(people, args.team)]
    same, diff = ([data.find_column(people, c) for c in cols] for cols in (args.same, args.diff))
    if not same and not diff:
        same, diff = choose_columns(people, [team.name, args.id])
    data.numeric_columns(people, diff)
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
    if not args.samples:
        return

    start = init_to_value(values={"coef": np.where(np.isfinite(fit.coef), fit.coef, 0.0)})
    kernel = AutoGibbs(model, init_strategy=start)
    mcmc = MCMC(
        kernel, num_warmup=200, num_samples=args.samples, num_chains=CHAINS, progress_bar=False
    )
    print("\nPosterior", flush=True)
    mcmc.run(jax.random.key(args.seed), pd.factorize(team)[0], terms, prior_sd, sizes)
    coef = mcmc.get_samples(group_by_chain=True)["coef"]
    print(kernel.explain())
    numpyro.diagnostics.print_summary(dict(zip(fit.names, np.moveaxis(coef, -1, 0), strict=True)))
    if not (fitted := ERPM(len(team), terms, coef.mean((0, 1)), *sizes)).is_exact:
        print(teams.check_chain(fitted, team))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("people", nargs="?", metavar="PEOPLE")
    add("--ties", metavar="TIES")
    add("--team", default="team", help="the column of team names")
    add("--id", default="id", help="the column that TIES refers to")
    cols = {"metavar": "COLS", "type": lambda s: [c.strip() for c in s.split(",")], "default": []}
    add("--same", **cols, action="extend", help="columns of categories, comma-separated")
    add("--diff", **cols, action="extend", help="columns of numbers, comma-separated")
    add("--sizes", nargs=2, type=int, metavar=("MIN", "MAX"), help="allowed; by default as seen")
    add("--plot", metavar="FILE", help="save the goodness-of-fit figure, as .png, .pdf or .svg")
    add("--samples", type=int, default=1500, help="per chain; 0 for the MLE alone")
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.ties and not args.people:
        parser.error("--ties needs PEOPLE")
    if args.seed < 0 or (args.samples < 10 and args.samples != 0):
        parser.error("--seed must not be negative, and --samples must be 0 or at least 10")
    configure(CHAINS)
    warnings.simplefilter("ignore", FitWarning)  # the printed fit says the same
    try:
        analyse(args)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
