"""Pooled, by-class and hierarchical models of gene function on phylogenies.

    python models/gene_function.py                     # simulated trees
    python models/gene_function.py TREES.nhx ANNOTATIONS.csv --model hierarchical --out leaves.csv

ANNOTATIONS has the columns tree, leaf, function (or go_term) and state. For `--model by-class`,
CLASSES has two columns, a function and its class; without it each function is a class.
"""

import argparse
from collections.abc import Callable
import sys
import warnings

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
import numpyro.distributions as dist
from numpyro.infer import init_to_value
import pandas as pd

from numpyro_partitions.data import Forest, check_outputs, read_table, read_trees, write_table
import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import (
    AutoGibbs,
    FitResult,
    FitWarning,
    Posterior,
    fit_trees,
    sample,
)
from numpyro_partitions.summary import trees

WARMUP = 500
FEWEST_SAMPLES = 10
LARGEST_R_HAT = 1.01
START_MARGIN = 0.02  # chains start at least this far inside the range of each probability
UNKNOWN = -1  # the annotation of a leaf that has none
# Gain and loss at duplications and speciations, the two mislabellings, and the root. Labels are
# taken to be right more often than not, since the data cannot tell that from the reverse.
LARGEST = np.array([1, 1, 1, 1, 0.5, 0.5, 1])
# A dense mass matrix makes the posterior of seven numbers nearly round, so short trajectories do.
POOLED_NUTS = {"dense_mass": True, "max_tree_depth": 3, "target_accept_prob": 0.75}


def evolution(forest: Forest, probs: jax.Array | np.ndarray) -> pdist.TreeAnnotations:
    """The distribution of the annotations, from seven probabilities in the order of LARGEST."""
    return pdist.TreeAnnotations(
        forest,
        gain=probs[..., 0:2],
        loss=probs[..., 2:4],
        mislabel=probs[..., 4:6],
        root=probs[..., 6],
    )


def observe(forest: Forest, probs: jax.Array) -> None:
    probs = numpyro.deterministic("probs", probs)
    with numpyro.plate("trees", len(forest)):
        numpyro.sample("annotations", evolution(forest, probs), obs=forest.annotations)


def pooled(forest: Forest) -> None:
    """All trees have the same probabilities."""
    shared = numpyro.sample("shared", dist.Uniform(0.0, LARGEST).to_event(1))
    observe(forest, shared[None])


def by_class(forest: Forest, classes: np.ndarray) -> None:
    """Each class of trees has its own probabilities. `classes` numbers them from 0."""
    with numpyro.plate("classes", classes.max() + 1):
        shared = numpyro.sample("shared", dist.Uniform(0.0, LARGEST).to_event(1))
    observe(forest, shared[classes])


def hierarchical(forest: Forest) -> None:
    """Each tree's probabilities are normal on the logit scale, around shared medians."""
    shared = numpyro.sample("shared", dist.Uniform(0.0, LARGEST).to_event(1))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0).expand(LARGEST.shape).to_event(1))
    with numpyro.plate("trees", len(forest)):
        deviation = numpyro.sample("deviation", dist.Normal().expand(LARGEST.shape).to_event(1))
    logits = jax.scipy.special.logit(shared / LARGEST) + spread * deviation
    observe(forest, LARGEST * jax.nn.sigmoid(logits))


MODELS: dict[str, Callable[..., None]] = {
    "pooled": pooled,
    "by-class": by_class,
    "hierarchical": hierarchical,
}


def simulate(seed: int) -> Forest:
    forest = Forest(Forest.simulate(60, 100, seed=seed).trees, ["labile", "stable"] * 30)
    truth = np.tile([0.1, 0.02, 0.1, 0.02, 0.05, 0.05, 0.5], (len(forest), 1))
    truth[forest.functions == "labile", 2] = 0.4  # the loss at a duplication
    print(f"Simulated with {truth[0]} (labile) and {truth[1]} (stable).")
    labels = evolution(forest, truth).sample(jax.random.key(seed))
    seen = np.random.default_rng(seed).random(labels.shape) < 0.3  # most leaves stay unknown
    return forest.with_annotations(np.where(seen, labels, UNKNOWN))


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
    parser.add_argument("--model", choices=list(MODELS), default="pooled")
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
    if args.samples and args.samples < FEWEST_SAMPLES:
        parser.error(f"--samples must be {FEWEST_SAMPLES} or more, or 0 for the MLE alone")
    if args.out and not args.samples:
        parser.error("--out needs posterior draws for its intervals: leave out --samples 0")
    return args


def run_chains(
    args: argparse.Namespace, forest: Forest, classes: np.ndarray, fit: FitResult
) -> Posterior:
    """Run NUTS on the chosen model, from the pooled MLE."""
    # The likelihood has far lower maxima too, which can trap a chain that starts at random.
    start = np.clip(fit.coef, START_MARGIN, LARGEST - START_MARGIN)
    model_args: list[Forest | np.ndarray] = [forest]
    if args.model == "by-class":
        start = np.tile(start, (classes.max() + 1, 1))
        model_args.append(classes)
    kernel = AutoGibbs(
        MODELS[args.model],
        init_strategy=init_to_value(values={"shared": start}),
        nuts=POOLED_NUTS if args.model == "pooled" else {},
    )
    return sample(
        kernel,
        *model_args,
        key=args.seed,
        num_warmup=WARMUP,
        num_samples=args.samples,
        progress_bar=sys.stderr.isatty(),
    )


def name_draws(
    model: str, draws: dict[str, np.ndarray], names: list[str], class_names: np.ndarray
) -> dict[str, np.ndarray]:
    """The draws [chains, samples] of each number that the summary shows, by its row's name."""
    if model == "by-class":
        by_prefix = {f"{name}: ": draws["shared"][:, :, i] for i, name in enumerate(class_names)}
    elif model == "hierarchical":
        by_prefix = {"": draws["shared"], "spread of ": draws["spread"]}
    else:
        by_prefix = {"": draws["shared"]}
    return {
        prefix + name: values[..., position]
        for prefix, values in by_prefix.items()
        for position, name in enumerate(names)
    }


def print_posterior(named: dict[str, np.ndarray], divergences: int) -> None:
    numpyro.diagnostics.print_summary(named, 0.95)
    r_hat = max(map(split_gelman_rubin, named.values()))
    fewest = min(map(effective_sample_size, named.values()))
    print(
        f"Largest R-hat {r_hat:.4f}; fewest effective draws {fewest:.0f}; {divergences} divergences"
    )
    if not r_hat < LARGEST_R_HAT:  # also if it is NaN
        print("The chains disagree. Take more --samples before you trust what follows.")


def main() -> None:
    args = parse_arguments()
    warnings.filterwarnings("ignore", "Not converged")  # `print_posterior` says so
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

    result = run_chains(args, forest, classes, fit)
    draws = result.draws
    print(f"\nPosterior of the {args.model} model")
    print_posterior(
        name_draws(args.model, draws, fit.names, class_names),
        divergences=result.get_extra_fields()["diverging"].sum(),
    )

    posterior = evolution(forest, draws["probs"])
    print("Parameters refitted by weights:", show_scores(trees.leave_one_out(posterior)))
    print("Parameters not refitted:", show_scores(trees.leave_one_out(posterior, reweight=False)))
    if args.out:
        write_leaves(posterior, args.out)


def write_leaves(posterior: pdist.TreeAnnotations, path: str) -> None:
    table = trees.predict(posterior).query("leaf").drop(columns="leaf")
    # The rule of `trees.discoveries`, which would return those rows alone.
    call = np.select([table["lower"] > 0.9, table["upper"] < 0.1], ["present", "absent"], "")
    table["confident_call"] = np.where(table["annotation"] == UNKNOWN, call, "")
    write_table(table.rename(columns={"node": "leaf"}), path)
    count = (table["confident_call"] != "").sum()
    print(f"Wrote {len(table):,} leaves, {count:,} with a confident new call, to {path}")


def show_scores(held_out: pd.DataFrame) -> str:
    text = "Leave-one-out MAE {mae:.3f}, AUC {auc:.3f}, score {score:.3f} (guessing {baseline:.3f})"
    return text.format(**trees.scores(held_out))


if __name__ == "__main__":
    main()
