"""The subcommand `cluster`: sample the partition of a table's rows, and report it."""

import argparse
from pathlib import Path
import sys
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.types import Model
from numpyro_partitions._src.command.reporting import show
from numpyro_partitions._src.mixtures.command import model as default
from numpyro_partitions._src.mixtures.command.points import read_points
from numpyro_partitions._src.posterior.comparison import compare_partitions
from numpyro_partitions._src.posterior.distances import adjusted_rand, confidence
from numpyro_partitions._src.posterior.plot_links import coclustering
from numpyro_partitions._src.runs.sample import sample
from numpyro_partitions._src.tables.categories import merge_spellings, tidy_name
from numpyro_partitions._src.tables.writing import check_outputs, write_table

_WARMUP = 300


def analyse(args: argparse.Namespace, model: Model = default.model) -> None:
    warnings.filterwarnings("ignore", "Not converged")  # the verdict is printed anyway
    check_outputs([args.out], [args.file], figure=args.plot)
    rows, points, truth = read_points(args)
    result = sample(
        model,
        points.to_numpy(),
        args.prior,
        args.clusters,
        args.gini,
        key=args.seed,
        num_warmup=_WARMUP,
        num_samples=args.samples,
        progress_bar=sys.stderr.isatty(),
    )
    draws = result.get_samples()["z"]
    labels = result.point_estimate()

    show(result.convergence)
    show(compare_partitions({"posterior": draws}).droplevel("draws").round(2))
    show(points.groupby(labels).mean().round(2).assign(size=np.bincount(labels)))
    if truth:
        names = rows.loc[points.index, truth].astype(object).fillna("(missing)").map(tidy_name)
        score = adjusted_rand(labels, merge_spellings(names, f"the column {truth!r}"))
        show(f"Adjusted Rand index against {truth}: {score:.3f}")
    if args.out:
        columns = {"cluster": labels, "confidence": confidence(draws, labels).round(3)}
        added = pd.DataFrame(columns, index=points.index)
        added = added.astype({"cluster": "Int64"})  # whole numbers, though some rows get none
        write_table(rows.join(added), args.out, inputs=args.file)
    if args.plot:
        _save_heat_map(draws, labels, args.plot)


def _save_heat_map(draws: np.ndarray, labels: np.ndarray, path: Path) -> None:
    import matplotlib.pyplot as plt  # only --plot needs it

    coclustering(draws, labels)
    plt.savefig(path, dpi=150)
