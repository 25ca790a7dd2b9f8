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
from numpyro.infer import MCMC, NUTS

from numpyro_partitions.data import Networks
import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import FitWarning, configure, fit_ergm
from numpyro_partitions.terms import graph

CHAINS = 4


def model(networks: Networks, terms: list[graph.Term], num_coef: int) -> None:
    """Each network has its own first coefficient, its propensity to form ties."""
    coef = numpyro.sample("coef", dist.Normal(0.0, 2.5).expand([num_coef]).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("networks", len(networks)):
        deviation = numpyro.sample("deviation", dist.Normal(0.0, 1.0))
        own = coef + jnp.outer(spread * deviation, jnp.arange(num_coef) == 0)
        numpyro.sample("ties", pdist.ERGM(networks, terms, own), obs=networks.adjacency)


def choose_terms(directed: bool, match: list[str]) -> list[graph.Term]:
    structure = [graph.ttriad()] if directed else [graph.kstar(2), graph.triangle()]
    return [graph.edges(), *structure, *map(graph.nodematch, match)]


def simulate_teams(seed: int, num_teams: int = 60) -> Networks:
    rng = np.random.default_rng(seed)
    sizes = rng.integers(4, 6, num_teams)
    attributes = [{"gender": rng.choice(["f", "m"], size)} for size in sizes]
    teams = Networks([np.zeros((size, size)) for size in sizes], attributes, directed=True)
    coef = np.array([-1.2, 0.2, 0.6]) + np.outer(rng.normal(0.0, 0.5, num_teams), [1, 0, 0])
    print("Simulated with edges -1.2 (spread 0.5), ttriple 0.2 and nodematch.gender 0.6.")
    ergm = pdist.ERGM(teams, choose_terms(True, ["gender"]), coef)
    return teams.with_adjacency(ergm.sample(jax.random.key(seed)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", metavar="FILE", help="NODES, then EDGES")
    parser.add_argument("--undirected", action="store_true", help="ties have no direction")
    cols = {"metavar": "COLS", "type": lambda s: [c.strip() for c in s.split(",")], "default": []}
    parser.add_argument("--match", **cols, action="extend", help="attributes for homophily")
    parser.add_argument("--samples", type=int, default=1000, help="per chain; 0 for the MLE alone")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if len(args.files) not in (0, 2) or (not args.files and (args.undirected or args.match)):
        parser.error("give both files, NODES and EDGES, or no file and no option that needs them")
    if args.seed < 0 or (args.samples < 10 and args.samples != 0):
        parser.error("--seed must not be negative, and --samples must be 0 or at least 10")

    configure(CHAINS)
    warnings.simplefilter("ignore", FitWarning)  # the printed fit says the same
    try:
        if args.files:
            networks = Networks.from_tables(*args.files, directed=not args.undirected)
        else:
            networks, args.match = simulate_teams(args.seed), ["gender"]
        terms = choose_terms(networks.directed, args.match)
        fit = fit_ergm(networks, terms)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    print(f"{networks}\n\nPooled maximum likelihood\n{fit}")
    if not args.samples:
        return

    kernel = NUTS(model, target_accept_prob=0.9, dense_mass=[("coef", "spread")])
    mcmc = MCMC(
        kernel, num_warmup=500, num_samples=args.samples, num_chains=CHAINS, progress_bar=False
    )
    print("\nHierarchical posterior", flush=True)
    mcmc.run(jax.random.key(args.seed), networks, terms, len(fit.names))
    draws = mcmc.get_samples(group_by_chain=True)
    named = dict(zip(fit.names, np.moveaxis(draws["coef"], -1, 0), strict=True))
    numpyro.diagnostics.print_summary(named | {"spread": draws["spread"]})
    worst = max(numpyro.diagnostics.split_gelman_rubin(x).max() for x in draws.values())
    divergences = mcmc.get_extra_fields()["diverging"].sum()
    print(f"Largest R-hat {worst:.4f}; {divergences} divergences")


if __name__ == "__main__":
    main()
