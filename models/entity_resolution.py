"""Find the records of a table that describe the same entity.

    python models/entity_resolution.py                  # the ESC paper's scenario 1
    python models/entity_resolution.py people.csv --ignore id,notes --out resolved.csv

COLS is a comma-separated list of columns. Rows are numbered from 1, not counting the header.
"""

import argparse
from collections import Counter
from pathlib import Path
import sys

import jax
import numpy as np
import numpyro
import pandas as pd

from numpyro_partitions import data, summary
from numpyro_partitions._src.linkage import options
from numpyro_partitions._src.linkage.command.outputs import save_size_plot
from numpyro_partitions._src.linkage.data.known_pairs import side_by_side
from numpyro_partitions._src.linkage.data.links import ADDED_COLUMNS
from numpyro_partitions._src.linkage.data.placeholders import placeholder_notes
from numpyro_partitions._src.linkage.distortion.fit import (
    MAX_FLOAT32_RECORDS,
    ModelInputs,
    describe_distortions,
    sample_distortion,
    true_values,
)
from numpyro_partitions._src.linkage.distortion.model import as_fields, model
from numpyro_partitions._src.linkage.summary.estimate import INTERVAL, MAX_R_HAT
from numpyro_partitions._src.posterior.run import import_arviz
from numpyro_partitions._src.runs.hosts import Peers, join_hosts
import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import configure

# The model of Betancourt, Zanella and Steorts, for n records whose columns have frequencies theta:
#
#   r ~ Gamma(1, 1),  p ~ Beta(2, 2)
#   z ~ ESCD(n, r, p)                               the partition; --prior gives ESCNB or CRP
#   beta / cap ~ Beta(1, 50 cap)                    each column's distortion, up to --max-distortion
#   share ~ Beta(2, 2)                              each text column's share of typos in that
#   categories ~ DistortedCategorical(z, theta, beta)
#   texts ~ DistortedText(z, theta, beta, typos, share)
#   link_rules(z, source, blocks, matches, non_matches)
#
# Its NumPyro code is in numpyro_partitions/_src/linkage/distortion/model.py, because the installed
# command runs it too. To try another model, define your own `model` here in place of the import.


def scenario_one(seed: int) -> pd.DataFrame:
    """50 entities each of 1 to 4 records, with five fields of ten values and 5% distortion."""
    sizes = np.repeat([1, 2, 3, 4], 50)
    entity = np.random.default_rng(seed).permutation(np.repeat(range(len(sizes)), sizes))
    copies = pdist.DistortedCategorical(entity, probs=np.full((5, 10), 0.1), distortion=0.05)
    codes = np.asarray(copies.sample(jax.random.key(seed)))
    return pd.DataFrame(codes).add_prefix("field").assign(entity=entity)


def input_files(args: argparse.Namespace) -> list[str | None]:
    return [args.file, args.matches, args.non_matches, args.start]


def read_records(args: argparse.Namespace) -> pd.DataFrame:
    table = data.read_table(
        args.file,
        text=True,
        encoding=args.encoding,
        separator=args.separator,
        sheet=args.sheet,
        header=args.header,
    )
    taken = [name for name in ADDED_COLUMNS if name in table]
    if args.out and taken:
        raise ValueError(f"The table has a column {taken[0]!r}, which --out would add. Rename it.")
    return table


def column_roles(table: pd.DataFrame, args: argparse.Namespace) -> dict[str, str]:
    """Each column's role: the one that a flag gives it, or else the kind of its cells."""
    given = {
        "text": args.text,
        "categorical": args.categorical,
        "ignored": args.ignore,
        "block": args.block,
        "source": args.source,
        "truth": args.truth,
    }
    num_roles = Counter(name for names in given.values() for name in set(names))
    for name in args.text + args.categorical:
        if num_roles[name] > 1:
            raise ValueError(f"Column {name!r} is given two roles. Choose one.")

    roles = {
        name: "ignored (identifier)" if kind == "identifier" else kind
        for name, kind in data.column_kinds(table).items()
    }
    for role, names in given.items():
        for name in names:
            if name not in roles:
                raise ValueError(f"There is no column {name!r}. The columns are {list(roles)}.")
            roles[name] = role
    return roles


def choose_columns(table: pd.DataFrame, args: argparse.Namespace) -> dict[str, data.Records]:
    """Print each column's role, and encode those that records are compared on."""
    with_role: dict[str, list[str]] = {}
    for name, role in column_roles(table, args).items():
        with_role.setdefault(role, []).append(name)
    print(f"{len(table):,} records")
    for role, names in with_role.items():
        print(f"  {role}: {', '.join(names)}")

    records: dict[str, data.Records] = {
        kind: data.encode_records(table, with_role[kind], missing=args.missing)
        for kind in ("categorical", "text")
        if kind in with_role
    }
    if not records:
        raise ValueError("No column is left to compare records on. Use --text or --categorical.")
    if in_rules := args.block + args.source:
        point_out_placeholders(data.encode_records(table, in_rules, missing=args.missing))
    for of_kind in records.values():
        point_out_placeholders(of_kind)
    return records


def point_out_placeholders(records: data.Records) -> None:
    for name, note in placeholder_notes(records).items():
        print(f"  In {name}, {note}")


def read_rules(table: pd.DataFrame, args: argparse.Namespace) -> dict[str, np.ndarray]:
    """The keywords of `link_rules` that the flags ask for."""
    rules = {}
    if args.source:
        rules["source"] = data.encode_records(table, args.source, missing=args.missing).codes
    if args.block:
        rules["blocks"] = data.encode_records(table, args.block, missing=args.missing).codes
    if args.matches:
        rules["matches"] = data.read_pairs(args.matches, table, ignore=args.ignore)
    if args.non_matches:
        rules["non_matches"] = data.read_pairs(args.non_matches, table, ignore=args.ignore)
    return rules


def sample(table: pd.DataFrame, inputs: ModelInputs, args: argparse.Namespace) -> summary.LongRun:
    start = None
    if args.start:
        start = data.read_clusters(args.start, table, ignore=args.ignore, **inputs.rules)
    if args.checkpoint and Path(args.checkpoint).exists():
        print(f"Resuming from {args.checkpoint}")
    return sample_distortion(
        model,
        inputs,
        start=start,
        num_warmup=args.warmup,
        num_samples=args.samples,
        num_chains=args.chains,
        seed=args.seed,
        checkpoint=args.checkpoint,
        progress=sys.stderr.isatty(),
    )


def resolve(args: argparse.Namespace) -> None:
    outputs = [args.out, args.review, args.entities, args.checkpoint]
    data.check_outputs(outputs, input_files(args), figure=args.plot)
    if args.file:
        table = read_records(args)
    else:
        table = scenario_one(args.seed)
        args.truth = ["entity"]
    records = choose_columns(table, args)
    numpyro.enable_x64(len(table) > MAX_FLOAT32_RECORDS)
    fields, notes = as_fields(records, args.max_sources)
    for note in notes:
        print(f"  {note}")
    inputs = ModelInputs(fields, args.prior, read_rules(table, args), args.max_distortion)

    run = sample(table, inputs, args)
    if jax.process_index() > 0:  # with --distributed, the first task reports for all
        return
    labels = summary.point_estimate(run.draws, "binder")
    truth = None
    if args.truth:
        truth = data.encode_records(table, args.truth, missing=args.missing).codes[:, 0]
    report(run, labels, truth)
    print(*describe_distortions(run, records, args.max_distortion), sep="\n  ")

    if args.out:
        confidence = summary.confidence(run.draws, labels, exact=True).round(options.DECIMALS)
        rows = table.assign(cluster=labels, confidence=confidence)
        data.write_table(rows, args.out, inputs=input_files(args))
    if args.review:
        pairs = side_by_side(table, run.doubtful_pairs(labels))
        data.write_table(pairs, args.review, inputs=input_files(args))
    if args.entities:
        entities = entity_table(labels, true_values(run, labels, records, fields))
        if args.block:  # an entity's records agree on these, where they have them
            present = table[args.block].where(inputs.rules["blocks"] >= 0)
            entities = entities.join(present.groupby(labels).first(), on="cluster")
        data.write_table(entities, args.entities, inputs=input_files(args))
    if args.plot:
        save_size_plot(run.draws, truth, args.plot)


def entity_table(labels: np.ndarray, values: pd.DataFrame) -> pd.DataFrame:
    clusters, sizes = np.unique(labels, return_counts=True)
    return pd.DataFrame({"cluster": clusters, "num_records": sizes, **values})


def report(run: summary.LongRun, labels: np.ndarray, truth: np.ndarray | None) -> None:
    num_entities = run.traces["z_num_clusters"]
    low, high = np.quantile(num_entities, INTERVAL)
    print(f"Entities: {num_entities.mean():,.1f}, 95% interval {low:,.0f} to {high:,.0f}")
    if num_entities.min() < num_entities.max():
        report_mixing(num_entities)
    sizes = np.bincount(labels)
    print(f"Point estimate: {sizes.size:,} entities, the largest of {sizes.max():,} records")
    if truth is not None:
        report_scores(run.draws, labels, truth)


def report_mixing(trace: np.ndarray) -> None:
    """R-hat and ESS of a trace `[chains, draws]`. A single chain's halves count as two."""
    chains = trace.astype(float)
    if len(chains) == 1:
        odd_draws = chains.size % 2
        chains = chains[:, odd_draws:].reshape(2, -1)
    arviz = import_arviz()
    r_hat, ess = float(arviz.rhat(chains)), float(arviz.ess(chains))
    advice = (
        "" if r_hat < MAX_R_HAT else f". That is over {MAX_R_HAT}: raise --warmup and --samples"
    )
    print(f"R-hat {r_hat:.3f}, ESS {ess:,.0f} of {trace.size:,} draws{advice}")


def report_scores(draws: np.ndarray, labels: np.ndarray, truth: np.ndarray) -> None:
    known = truth >= 0
    scores = summary.pairwise_scores(labels[known], truth[known])
    of_draws = summary.pairwise_scores(draws[..., known], truth[known])
    print(f"Truth: {truth.max() + 1:,} entities in {known.sum():,} records")
    print(f"  precision {scores.precision:.3f}, recall {scores.recall:.3f}, F1 {scores.f1:.3f}")
    print(f"  posterior FNR {of_draws.fnr.mean():.3f}, FDR {of_draws.fdr.mean():.3f}")


def split_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def add_column_flags(parser: argparse.ArgumentParser) -> None:
    """Each gives a list, which is empty if the flag is not used."""

    def add_several(flag: str, help: str, metavar: str = "COLS") -> None:
        parser.add_argument(
            flag, type=split_names, action="extend", default=[], metavar=metavar, help=help
        )

    def add_one(flag: str, help: str) -> None:
        parser.add_argument(flag, type=lambda name: [name], default=[], metavar="COL", help=help)

    add_several("--ignore", "columns not to compare")
    add_several("--text", "columns to compare as text, with typos")
    add_several("--categorical", "columns to compare as categories")
    add_several("--missing", "texts that mean an empty cell", metavar="TEXTS")
    add_one("--truth", "true entities, used only for scores")
    add_one("--source", "an entity has at most one record from each source")
    add_several("--block", "an entity's records agree on these")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="CSV, TSV, Excel or Parquet")
    add_column_flags(parser)
    add("--matches", metavar="FILE", help="pairs of rows, columns first and second, known to match")
    add("--non-matches", metavar="FILE", help="pairs known not to")
    add("--prior", choices=options.PRIORS, default=options.DEFAULT_PRIOR)
    add("--max-distortion", type=float, default=1.0, metavar="P", help="a bound for each column")
    add(
        "--max-sources",
        type=int,
        default=options.DEFAULT_MAX_SOURCES,
        metavar="N",
        help="strings that one may misspell",
    )
    add("--start", metavar="FILE", help="an earlier --out, before records were added")
    add("--out", metavar="FILE", help="write the rows with a cluster and a confidence")
    add("--review", metavar="FILE", help="write the doubtful pairs")
    add("--entities", metavar="FILE", help="write each entity's most probable values")
    add("--plot", metavar="FILE.png", help="save the posterior of cluster sizes")
    add("--checkpoint", metavar="FILE", help="save here each minute, and resume from here")
    add("--warmup", type=int, help="draws to discard from each chain")
    add("--samples", type=int, help="draws to keep from each chain; the default falls with size")
    add("--chains", type=int, default=options.DEFAULT_CHAINS)
    add("--seed", type=int, default=0)
    add("--no-cache", action="store_true", help="keep no compiled code on disk")
    add("--distributed", action="store_true", help="join the other tasks of a Slurm job")
    add("--coordinator", metavar="HOST:PORT", help="without Slurm, join the process of rank 0 here")
    add("--processes", type=int, metavar="N", help="with --coordinator, how many there are")
    add("--rank", type=int, metavar="I", help="with --coordinator, this one's number, from 0")
    add("--encoding")
    add("--separator")
    add("--sheet")
    add("--header", type=int, metavar="LINE")
    return parser


def parse() -> argparse.Namespace:
    parser = make_parser()
    args = parser.parse_args()
    too_few_samples = args.samples is not None and args.samples < options.MIN_SAMPLES
    if args.chains < 1 or args.seed < 0 or too_few_samples:
        parser.error(
            f"--chains must be at least 1, --samples at least {options.MIN_SAMPLES}, and --seed "
            "not negative"
        )
    if not options.MIN_DISTORTION_BOUND <= args.max_distortion <= 1:
        parser.error(f"--max-distortion must be from {options.MIN_DISTORTION_BOUND} to 1")
    if args.truth and not args.file:
        parser.error("--truth names a column of FILE, so it needs one")
    return args


def main() -> None:
    args = parse()
    peers = Peers(args.coordinator, args.processes, args.rank)
    is_distributed = args.distributed or peers != Peers()
    configure(1 if is_distributed else args.chains, cache=not args.no_cache)
    try:
        if is_distributed:
            join_hosts(peers)
        resolve(args)
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command resumes the run." if args.checkpoint else "Stopped.")


if __name__ == "__main__":
    main()
