"""The subcommand `genes`: the pooled maximum likelihood fit, and then a posterior."""

import argparse
from collections.abc import Callable
from dataclasses import replace
import sys
import warnings

import numpy as np
from numpyro.diagnostics import effective_sample_size, print_summary, split_gelman_rubin
from numpyro.infer import init_to_value
import pandas as pd

from numpyro_partitions._src.base.types import FilePath
from numpyro_partitions._src.command import flags
from numpyro_partitions._src.command.reporting import show
from numpyro_partitions._src.kernels.auto import AutoGibbs
from numpyro_partitions._src.mle.fit_result import FitResult, FitWarning
from numpyro_partitions._src.runs.result import Posterior
from numpyro_partitions._src.runs.sample import sample
from numpyro_partitions._src.tables.writing import check_outputs, write_table
from numpyro_partitions._src.trees.classes import read_classes
from numpyro_partitions._src.trees.command.arguments import COLUMNS
from numpyro_partitions._src.trees.command.model import (
    LARGEST,
    POOLED_NUTS,
    TRUTH,
    evolution,
    gene_function,
    simulate,
)
from numpyro_partitions._src.trees.data import read_trees
from numpyro_partitions._src.trees.distribution import TreeAnnotations
from numpyro_partitions._src.trees.fit import REMEDY, fit_trees
from numpyro_partitions._src.trees.forest import UNKNOWN, Forest
from numpyro_partitions._src.trees.summary import leave_one_out, predict, scores

_WARMUP = 500
_LARGEST_R_HAT = 1.01
_START_MARGIN = 0.02  # chains start at least this far inside the range of each probability
_ABSENT_BELOW, _PRESENT_ABOVE = 0.1, 0.9  # as in `discoveries`


def analyse(args: argparse.Namespace, model: Callable[..., None] = gene_function) -> None:
    warnings.filterwarnings("ignore", "Not converged")  # `_print_posterior` says so
    warnings.simplefilter("ignore", FitWarning)  # the printed fit says the same
    check_outputs([args.out], [*args.files, args.classes])
    forest = _read_forest(args)
    groups = forest.functions
    if args.classes:
        groups = read_classes(args.classes, forest, **flags.reading(args))
    class_names, classes = np.unique(groups, return_inverse=True)
    show(f"{forest}\n{_describe_events(forest)}")

    fit = fit_trees(forest, penalty=args.penalty)
    if fit.remedy == REMEDY:  # the command has no flags for the other cures
        fit = replace(fit, remedy="Add --penalty 1, or rely on the posterior.")
    show(f"\nPooled maximum likelihood\n{fit}")
    show(f"Parameters not refitted: {_describe_scores(leave_one_out(fit.model))}")
    if not args.samples:
        return

    result = _run_chains(args, model, forest, classes, fit)
    show(f"\nPosterior of the {args.model} model")
    _print_posterior(
        _name_draws(args.model, result.draws, fit.names, class_names),
        divergences=result.get_extra_fields()["diverging"].sum(),
    )
    posterior = evolution(forest, result.draws["probs"])
    show(f"Parameters refitted by weights: {_describe_scores(leave_one_out(posterior))}")
    show(f"Parameters not refitted: {_describe_scores(leave_one_out(posterior, reweight=False))}")
    if args.out:
        write_leaves(posterior, args.out)


def _read_forest(args: argparse.Namespace) -> Forest:
    if not args.files:
        show(f"Simulated with {TRUTH['labile']} (labile) and {TRUTH['stable']} (stable).")
        return simulate(args.seed)
    *trees, annotations = args.files
    columns = {name: column for name in COLUMNS if (column := getattr(args, name))}
    return read_trees(trees, annotations, **columns, **flags.reading(args))


def _describe_events(forest: Forest) -> str:
    trees = {tree.name: tree for tree in forest.trees}.values()  # once, whatever its functions
    num_forks = sum(len(tree.parent) - len(tree.leaves) for tree in trees)
    num_duplications = sum(tree.duplication.sum() for tree in trees)
    return f"Duplications: {num_duplications:,} of the {num_forks:,} forks"


def _describe_scores(held_out: pd.DataFrame) -> str:
    text = "Leave-one-out MAE {mae:.3f}, AUC {auc:.3f}, score {score:.3f} (guessing {baseline:.3f})"
    return text.format(**scores(held_out))


def _run_chains(
    args: argparse.Namespace,
    model: Callable[..., None],
    forest: Forest,
    classes: np.ndarray,
    fit: FitResult,
) -> Posterior:
    """Run NUTS on the chosen kind of model, from the pooled MLE."""
    # The likelihood has far lower maxima too, which can trap a chain that starts at random.
    start = np.clip(fit.coef, _START_MARGIN, LARGEST - _START_MARGIN)
    if args.model == "by-class":
        start = np.tile(start, (classes.max() + 1, 1))
    kernel = AutoGibbs(
        model,
        init_strategy=init_to_value(values={"shared": start}),
        nuts=POOLED_NUTS if args.model == "pooled" else {},
    )
    return sample(
        kernel,
        forest,
        args.model,
        classes,
        key=args.seed,
        num_warmup=_WARMUP,
        num_samples=args.samples,
        progress_bar=sys.stderr.isatty(),
    )


def _name_draws(
    kind: str, draws: dict[str, np.ndarray], names: list[str], class_names: np.ndarray
) -> dict[str, np.ndarray]:
    """The draws [chains, samples] of each number that the summary shows, by its row's name."""
    if kind == "by-class":
        by_prefix = {f"{name}: ": draws["shared"][:, :, i] for i, name in enumerate(class_names)}
    elif kind == "hierarchical":
        by_prefix = {"": draws["shared"], "spread of ": draws["spread"]}
    else:
        by_prefix = {"": draws["shared"]}
    return {
        prefix + name: values[..., position]
        for prefix, values in by_prefix.items()
        for position, name in enumerate(names)
    }


def _print_posterior(named: dict[str, np.ndarray], divergences: int) -> None:
    print_summary(named, 0.95)
    r_hat = max(map(split_gelman_rubin, named.values()))
    fewest = min(map(effective_sample_size, named.values()))
    show(
        f"Largest R-hat {r_hat:.4f}; fewest effective draws {fewest:.0f}; {divergences} divergences"
    )
    if not r_hat < _LARGEST_R_HAT:  # also if it is NaN
        show("The chains disagree. Take more --samples before you trust what follows.")


def write_leaves(posterior: TreeAnnotations, path: FilePath) -> None:
    table = predict(posterior).query("leaf").drop(columns="leaf")
    is_confident = [table["lower"] > _PRESENT_ABOVE, table["upper"] < _ABSENT_BELOW]
    call = np.select(is_confident, ["present", "absent"], "")
    table["confident_call"] = np.where(table["annotation"] == UNKNOWN, call, "")
    write_table(table.rename(columns={"node": "leaf"}), path)
    count = (table["confident_call"] != "").sum()
    show(f"Wrote {len(table):,} leaves, {count:,} with a confident new call, to {path}")
