"""Pooled, by-class and hierarchical models of gene function on phylogenies.

    python models/gene_function.py                     # simulated trees
    python models/gene_function.py TREES.nhx ANNOTATIONS.csv --model hierarchical --out leaves.csv

ANNOTATIONS has the columns tree, leaf, function (or go_term) and state. For `--model by-class`,
CLASSES has two columns, a function and its class; without it each function is a class.
"""

import argparse
import sys
import warnings

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from numpyro_partitions.data import Forest, check_outputs, read_table, read_trees, write_table
import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import FitWarning, configure, fit_trees
from numpyro_partitions.summary import trees

CHAINS = 4
# Gain and loss at duplications and speciations, the two mislabellings, and the root. Labels are
# taken to be right more often than not, since the data cannot tell that from the reverse.
LARGEST = np.array([1, 1, 1, 1, 0.5, 0.5, 1])


def evolution(forest: Forest, probs: jax.Array | np.ndarray) -> pdist.TreeAnnotations:
    gain, loss, mislabel, root = probs[..., 0:2], probs[..., 2:4], probs[..., 4:6], probs[..., 6]
    return pdist.TreeAnnotations(forest, gain, loss, mislabel, root)


def observe(forest: Forest, probs: jax.Array) -> None:
    probs = numpyro.deterministic("probs", probs)
    with numpyro.plate("trees", len(forest)):
        numpyro.sample("annotations", evolution(forest, probs), obs=forest.annotations)


def pooled(forest: Forest) -> None:
    observe(forest, numpyro.sample("shared", dist.Uniform(0.0, LARGEST).to_event(1))[None])


def by_class(forest: Forest, classes: np.ndarray) -> None:
    with numpyro.plate("classes", classes.max() + 1):
        shared = numpyro.sample("shared", dist.Uniform(0.0, LARGEST).to_event(1))
    observe(forest, shared[classes])


def hierarchical(forest: Forest) -> None:
    """Each tree's probabilities are normal on the logit scale, around shared medians."""
    shared = numpyro.sample("shared", dist.Uniform(0.0, LARGEST).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0).expand([7]).to_event(1))
    with numpyro.plate("trees", len(forest)):
        deviation = numpyro.sample("deviation", dist.Normal().expand([7]).to_event(1))
    logits = jax.scipy.special.logit(shared / LARGEST) + spread * deviation
    observe(forest, LARGEST * jax.nn.sigmoid(logits))


def simulate(seed: int) -> Forest:
    forest = Forest(Forest.simulate(60, 100, seed=seed).trees, ["labile", "stable"] * 30)
    truth = np.tile([0.1, 0.02, 0.1, 0.02, 0.05, 0.05, 0.5], (len(forest), 1))
    truth[forest.functions == "labile", 2] = 0.4
    print(f"Simulated with {truth[0]} (labile) and {truth[1]} (stable).")
    labels = evolution(forest, truth).sample(jax.random.key(seed))
    seen = np.random.default_rng(seed).random(labels.shape) < 0.3  # most leaves stay unknown
    return forest.with_annotations(np.where(seen, labels, -1))


def read_classes(path: str | None, forest: Forest) -> np.ndarray:
    if path is None:
        return forest.functions
    table = read_table(path, text=True).dropna().map(str.strip).drop_duplicates()
    if table.shape[1] != 2 or table.iloc[:, 0].duplicated().any():
        raise ValueError(f"{path} needs two columns: each function once, and its class.")
    known = dict(table.to_numpy())
    if missing := sorted(set(forest.functions) - set(known)):
        raise ValueError(f"{path} gives no class for the function {missing[0]!r}. Add a row.")
    return np.array([known[function] for function in forest.functions])


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", metavar="FILE", help="TREES, then ANNOTATIONS")
    parser.add_argument("--model", choices=["pooled", "by-class", "hierarchical"], default="pooled")
    parser.add_argument("--classes", help="a table of functions and their classes")
    parser.add_argument("--out", help="a table of every leaf's probability, interval and call")
    parser.add_argument("--samples", type=int, default=1000, help="per chain; 0 for the MLE alone")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if len(args.files) not in (0, 2):
        parser.error("give both files, TREES and ANNOTATIONS, or neither")
    if args.classes and not (args.files and args.model == "by-class"):
        parser.error("--classes needs --model by-class, TREES and ANNOTATIONS")
    if args.seed < 0:
        parser.error("--seed must not be negative")
    if args.samples and args.samples < 10:
        parser.error("--samples must be 10 or more, or 0 for the MLE alone")
    if args.out and not args.samples:
        parser.error("--out needs posterior draws for its intervals: leave out --samples 0")
    return args


def main() -> None:
    args = parse_arguments()
    configure(CHAINS)
    warnings.simplefilter("ignore", FitWarning)  # the printed fit says the same
    try:
        check_outputs([args.out], [*args.files, args.classes])
        forest = read_trees(*args.files) if args.files else simulate(args.seed)
        class_names, classes = np.unique(read_classes(args.classes, forest), return_inverse=True)
        fit = fit_trees(forest)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    print(f"{forest}\n\nPooled maximum likelihood\n{fit}")
    print("Parameters not refitted:", show_scores(trees.leave_one_out(fit.model)), flush=True)
    if not args.samples:
        return

    model = {"pooled": pooled, "by-class": by_class, "hierarchical": hierarchical}[args.model]
    # The likelihood has far lower maxima too, which can trap a chain that starts at random.
    best = np.clip(fit.coef, 0.02, LARGEST - 0.02)
    start = {"shared": np.tile(best, (len(class_names), 1)) if model is by_class else best}
    kernel = NUTS(model, init_strategy=init_to_value(values=start), dense_mass=model is pooled)
    mcmc = MCMC(
        kernel, num_warmup=500, num_samples=args.samples, num_chains=CHAINS, progress_bar=False
    )
    mcmc.run(jax.random.key(args.seed), forest, *[classes] * (model is by_class))
    draws = mcmc.get_samples(group_by_chain=True)
    groups = {"": draws["shared"]}
    if model is by_class:
        groups = {f"{name}: ": draws["shared"][:, :, c] for c, name in enumerate(class_names)}
    elif model is hierarchical:
        groups["spread of "] = draws["spread"]
    named = {g + n: x[..., j] for g, x in groups.items() for j, n in enumerate(fit.names)}
    print(f"\nPosterior of the {args.model} model")
    numpyro.diagnostics.print_summary(named, 0.95)
    r_hat = max(map(split_gelman_rubin, named.values()))
    print(
        f"Largest R-hat {r_hat:.4f}; fewest effective draws "
        f"{min(map(effective_sample_size, named.values())):.0f}; "
        f"{mcmc.get_extra_fields()['diverging'].sum()} divergences"
    )
    if not r_hat < 1.01:
        print("The chains disagree. Take more --samples before you trust what follows.")

    posterior = evolution(forest, draws["probs"])
    print("Parameters refitted by weights:", show_scores(trees.leave_one_out(posterior)))
    print("Parameters not refitted:", show_scores(trees.leave_one_out(posterior, reweight=False)))
    if args.out:
        write_leaves(posterior, args.out)


def write_leaves(posterior: pdist.TreeAnnotations, path: str) -> None:
    table = trees.predict(posterior).query("leaf").drop(columns="leaf")
    # The rule of `trees.discoveries`, which would return those rows alone.
    call = np.select([table["lower"] > 0.9, table["upper"] < 0.1], ["present", "absent"], "")
    table["confident_call"] = np.where(table["annotation"] == -1, call, "")
    write_table(table.rename(columns={"node": "leaf"}), path)
    count = (table["confident_call"] != "").sum()
    print(f"Wrote {len(table):,} leaves, {count:,} with a confident new call, to {path}")


def show_scores(held_out: object) -> str:
    text = "Leave-one-out MAE {mae:.3f}, AUC {auc:.3f}, score {score:.3f} (guessing {baseline:.3f})"
    return text.format(**trees.scores(held_out))


if __name__ == "__main__":
    main()
