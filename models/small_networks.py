"""Pooled and hierarchical exact ERGMs for many small networks, such as teams or households.

    python models/small_networks.py                    # simulated teams
    python models/small_networks.py NODES.csv EDGES.csv --undirected --match gender,role

NODES has the columns net and node, and any attributes. EDGES has net, source and target.
COLS is a comma-separated list of columns.
"""

import argparse
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions.data import Networks
import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import AutoGibbs, FitWarning, Posterior, fit_ergm, sample
from numpyro_partitions.terms import graph

WARMUP = 500
FEWEST_SAMPLES = 10


def model(networks: Networks, terms: list[graph.Term], num_coef: int) -> None:
    """Each network has its own first coefficient, its propensity to form ties."""
    coef = numpyro.sample("coef", dist.Normal(0.0, 2.5).expand([num_coef]).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("networks", len(networks)):
        deviation = numpyro.sample("deviation", dist.Normal(0.0, 1.0))
        is_first = jnp.arange(num_coef) == 0
        own = coef + jnp.outer(spread * deviation, is_first)
        numpyro.sample("ties", pdist.ERGM(networks, terms, own), obs=networks.adjacency)


def choose_terms(directed: bool, match: list[str]) -> list[graph.Term]:
    structure = [graph.ttriad()] if directed else [graph.kstar(2), graph.triangle()]
    return [graph.edges(), *structure, *map(graph.nodematch, match)]


def simulate_teams(seed: int, num_teams: int = 60) -> Networks:
    rng = np.random.default_rng(seed)
    sizes = rng.integers(4, 6, num_teams)
    attributes = [{"gender": rng.choice(["f", "m"], size)} for size in sizes]
    teams = Networks([np.zeros((size, size)) for size in sizes], attributes, directed=True)
    coef = np.tile([-1.2, 0.2, 0.6], (num_teams, 1))
    coef[:, 0] += rng.normal(0.0, 0.5, num_teams)
    print("Simulated with edges -1.2 (spread 0.5), ttriple 0.2 and nodematch.gender 0.6.")
    ergm = pdist.ERGM(teams, choose_terms(directed=True, match=["gender"]), coef)
    return teams.with_adjacency(ergm.sample(jax.random.key(seed)))


def column_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", metavar="FILE", help="NODES, then EDGES")
    parser.add_argument("--undirected", action="store_true", help="ties have no direction")
    parser.add_argument(
        "--match",
        metavar="COLS",
        type=column_names,
        default=[],
        action="extend",
        help="attributes for homophily",
    )
    parser.add_argument("--samples", type=int, default=1000, help="per chain; 0 for the MLE alone")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    needs_files = args.files or args.undirected or args.match
    if needs_files and len(args.files) != 2:
        parser.error("give both files, NODES and EDGES, or no file and no option that needs them")
    too_few_samples = args.samples != 0 and args.samples < FEWEST_SAMPLES
    if args.seed < 0 or too_few_samples:
        parser.error(
            f"--seed must not be negative, and --samples must be 0 or at least {FEWEST_SAMPLES}"
        )
    return args


def print_posterior(result: Posterior, names: list[str]) -> None:
    draws = result.draws
    named = {name: draws["coef"][..., position] for position, name in enumerate(names)}
    numpyro.diagnostics.print_summary(named | {"spread": draws["spread"]})
    r_hat = max(numpyro.diagnostics.split_gelman_rubin(site).max() for site in draws.values())
    divergences = result.get_extra_fields()["diverging"].sum()
    print(f"Largest R-hat {r_hat:.4f}; {divergences} divergences")


def main() -> None:
    args = parse_arguments()
    warnings.simplefilter("ignore", FitWarning)  # the printed fit says the same
    try:
        if args.files:
            networks = Networks.from_tables(*args.files, directed=not args.undirected)
            terms = choose_terms(networks.directed, args.match)
        else:
            networks = simulate_teams(args.seed)
            terms = choose_terms(directed=True, match=["gender"])
        fit = fit_ergm(networks, terms)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    print(f"{networks}\n\nPooled maximum likelihood\n{fit}")
    if not args.samples:
        return

    nuts = {"target_accept_prob": 0.9, "dense_mass": [("coef", "spread")]}
    print("\nHierarchical posterior", flush=True)
    result = sample(
        AutoGibbs(model, nuts=nuts),
        networks,
        terms,
        len(fit.names),
        key=args.seed,
        num_warmup=WARMUP,
        num_samples=args.samples,
        progress_bar=sys.stderr.isatty(),
    )
    print_posterior(result, fit.names)


if __name__ == "__main__":
    main()
