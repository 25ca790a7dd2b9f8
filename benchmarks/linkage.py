"""`numpyro-partitions resolve` on labelled files, beside Splink.

python -m benchmarks.linkage restaurant songs     # prints these files' figures, and writes nothing
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
import re
import sys
import tempfile
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks import harness, page
from benchmarks.generated_files import GENERATORS, generate
from benchmarks.page import Row, figures
from numpyro_partitions import linkage
from numpyro_partitions._src.compiling import reusable
from numpyro_partitions._src.linkage.comparing.pair_space import as_keys
from numpyro_partitions._src.linkage.engines.local import Engine
from numpyro_partitions._src.linkage.learning.weights import Listing
from numpyro_partitions._src.linkage.sampling import sweep
from numpyro_partitions._src.linkage.sampling.chains import PairChains, Plan
from numpyro_partitions._src.linkage.sampling.division import Target
from numpyro_partitions._src.linkage.summary.estimate import Diagnostics
from numpyro_partitions.summary import Scores, pairwise_scores

TITLE = "Entity resolution: the command beside Splink"
#: Each real file, and its folder in the reference data.
FOLDERS = {
    "RLdata10000": "entity_resolution",
    "restaurant": "entity_resolution",
    "cora": "entity_resolution",
    "shiw_italy": "entity_resolution",
    "chicago": "linkage",
    "dblp_acm": "linkage",
    "fake_1000": "linkage",
    "historical_50k_small": "linkage",
    "abt_buy": "linkage",
    "affiliations": "linkage",
}
HEADLINE_FILE, REVIEWED_FILE = "RLdata10000", "affiliations"
NUM_ANSWERS = 50
TIMED_DRAWS = 10
COMMAND_SEED, LIBRARY_SEEDS = 0, (1, 2)
TRUTH = "entity_id"
WITHHELD = (TRUTH, "entity_id_updated", "record_id")
SOURCE_COLUMNS = ("source", "wave")
PROBABILITY_EDGES = (0.05, 0.5, 0.8, 0.95, 1.0)

METHOD = f"""
This measures the default model of `numpyro-partitions resolve`. Every file gets the default
settings, and `--source` if it has a column `source` or `wave`. The truth and the record numbers are
removed, and the seed shuffles the rows. With "{NUM_ANSWERS} answers", the truth answers the pairs
that a first run picks for review, and a second run is given them. Scores are over pairs of records.

Seed {COMMAND_SEED} runs the command, and the other seeds call `linkage.resolve`. Splink runs once,
by `linkage/splink_peer.py` in the reference data. It has no labels either, but its comparisons and
blocking rules are written for each file. It clusters at probability 0.5, and one to one where there
are sources. The generated files come from `benchmarks/generated_files`, and have one seed.
"""
ACCURACY = "F1 for each seed. Precision and recall are those of seed {seed}."
COST = """\
The command and Splink each run in a new process, on every core, with no compilation cache. CPU time
is user plus system, from start to output, and the ratio is ours over Splink's. Splink's time
includes clustering again at 0.9, and ours with answers is that of the second run. "Compile" is how
much longer the sampler's first draws take than as many later ones. "Tenfold" is the cost of its
draws on ten copies of the listed pairs, and leaves out finding and weighing the pairs."""
CALIBRATION = """\
The share of true links, and the number of links, in each range of probability, for seed {seed}.
A range includes its upper end."""
CANDIDATES = """\
The model lists only the pairs that could match. These are the shares of the true pairs that the
list misses for seed {seed}: as the command estimates it without the truth, and in fact."""
ENTITIES = """\
The number of entities for seed {seed}, and the command's verdict on its chains. Effective draws are
those of that number, per CPU second of the whole call on one core, with compilation and warm-up."""


class Case(NamedTuple):
    """A file, with or without answers to the pairs picked for review."""

    file: str
    answered: bool = False

    def __str__(self) -> str:
        return f"{self.file}, {NUM_ANSWERS} answers" if self.answered else self.file


class Task(NamedTuple):
    """A shuffled file with no truth in it, and that truth."""

    path: Path
    source: str | None
    truth: np.ndarray
    seed: int


class Timed(NamedTuple):
    """A run in a process of its own."""

    run: harness.Run
    f1: float


class SamplerCost(NamedTuple):
    compile_seconds: float
    tenfold: float


class Findings(NamedTuple):
    """What is kept of a `Resolution`, whose draws are too large to keep for every run."""

    scores: Scores
    calibration: list[str]
    num_listed: int
    estimated_missed: float
    actual_missed: float
    true_entities: int
    diagnostics: Diagnostics
    draws_per_second: float
    cost: SamplerCost | None  # for the first seed of a real file


def real_table(name: str, seed: int) -> pd.DataFrame:
    path = harness.reference(FOLDERS[name]) / f"{name}.csv"
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    return table.sample(frac=1, random_state=seed)


def write_task(name: str, seed: int, folder: Path) -> Task:
    table = generate(name, seed) if name in GENERATORS else real_table(name, seed)
    path = folder / f"{name}_{seed}.csv"
    table.drop(columns=list(WITHHELD), errors="ignore").to_csv(path, index=False)
    source = next((column for column in SOURCE_COLUMNS if column in table), None)
    truth = pd.factorize(table[TRUTH])[0]
    return Task(path, source, truth, seed)


def answer(questions: pd.DataFrame, truth: np.ndarray) -> pd.DataFrame:
    # A review table numbers the rows from 1.
    first = questions["first"].to_numpy(int) - 1
    second = questions["second"].to_numpy(int) - 1
    is_match = truth[first] == truth[second]
    return questions.assign(match=np.where(is_match, "yes", "no"))


def run_command(task: Task, *options: str | Path) -> Timed:
    out = task.path.with_suffix(".out.csv")
    command = ["-m", "numpyro_partitions", "resolve", task.path, "--seed", str(task.seed)]
    if task.source:
        command += ["--source", task.source]
    run = harness.run_python(*command, "--out", out, *options)
    labels = pd.read_csv(out, usecols=["cluster"])["cluster"].to_numpy()
    return Timed(run, float(pairwise_scores(labels, task.truth).f1))


def time_command(name: str, task: Task) -> dict[Case, Timed]:
    if name != REVIEWED_FILE:
        return {Case(name): run_command(task)}
    review = task.path.with_suffix(".review.csv")
    unaided = run_command(task, "--review", review, "--review-size", str(NUM_ANSWERS))
    questions = pd.read_csv(review, dtype=str, keep_default_na=False)
    answer(questions, task.truth).to_csv(review, index=False)
    aided = run_command(task, "--answers", review)
    return {Case(name): unaided, Case(name, answered=True): aided}


def time_splink(name: str) -> Timed:
    run = harness.run_python(harness.reference("linkage") / "splink_peer.py", name)
    # The script prints its headline score first.
    headline = re.findall(r"F1 ([\d.]+)", run.output)[0]
    return Timed(run, float(headline))


def calibration(links: sparse.csr_array, truth: np.ndarray) -> list[str]:
    pairs = sparse.triu(links, k=1, format="coo")
    is_true = truth[pairs.row] == truth[pairs.col]
    cells = []
    for low, high in pairwise(PROBABILITY_EDGES):
        in_range = is_true[(pairs.data > low) & (pairs.data <= high)]
        cells.append(f"{in_range.mean():.3f} of {in_range.size:,}" if in_range.size else "none")
    return cells


def missed_share(pairs: np.ndarray, truth: np.ndarray) -> float:
    sizes = np.bincount(truth)
    num_true = np.sum(sizes * (sizes - 1) // 2)
    num_found = np.sum(truth[pairs[:, 0]] == truth[pairs[:, 1]])
    return float(1 - num_found / num_true)


def time_draws(result: linkage.Resolution, copies: int) -> harness.Timing:
    """A new sampler's draws on copies of this result's pairs, starting from its estimate."""
    listing, weigher, size = result._fit.learned.listing, result._fit.weigher, len(result.labels)
    offsets = size * np.arange(copies)
    moved = [listing._replace(keys=as_keys(listing.pairs + offset)) for offset in offsets]
    labels = np.concatenate([result.labels + offset for offset in offsets])
    # The threshold stays as it is, unless it stood at its limit for the number of records.
    target = Target(Listing.joined(moved), weigher._replace(num_records=copies * size), {}, "escd")
    chains = PairChains(target, Plan(0, 1, TIMED_DRAWS, TIMED_DRAWS), Engine())
    start = chains.first(labels)
    return harness.measure(lambda: chains.run(start, lambda _: None, False).step, repeats=1)


def sampler_cost(result: linkage.Resolution) -> SamplerCost:
    # The run that gave the result has compiled the same functions.
    jax.clear_caches()
    reusable._kept.clear()
    sweep._DRAWS._by_types.clear()
    own = time_draws(result, 1)
    return SamplerCost(own.compile_seconds, time_draws(result, 10).seconds / own.seconds)


def resolve(task: Task, answers: pd.DataFrame | None = None) -> tuple[float, linkage.Resolution]:
    return harness.cpu_time(
        lambda: linkage.resolve(task.path, source=task.source, answers=answers, seed=task.seed)
    )


def examine(name: str, task: Task, seconds: float, result: linkage.Resolution) -> Findings:
    listed = result._fit.learned.listing.pairs
    is_timed = name in FOLDERS and task.seed == LIBRARY_SEEDS[0]
    return Findings(
        scores=pairwise_scores(result.labels, task.truth),
        calibration=calibration(result.links, task.truth),
        num_listed=len(listed),
        estimated_missed=result._fit.missed_share,
        actual_missed=missed_share(listed, task.truth),
        true_entities=np.unique(task.truth).size,
        diagnostics=result.diagnostics,
        draws_per_second=result.diagnostics.ess / seconds,
        cost=sampler_cost(result) if is_timed else None,
    )


def call_library(name: str, task: Task) -> dict[Case, Findings]:
    seconds, result = resolve(task)
    findings = {Case(name): examine(name, task, seconds, result)}
    if name == REVIEWED_FILE:
        answers = answer(result.review(NUM_ANSWERS), task.truth)
        seconds, result = resolve(task, answers)
        findings[Case(name, answered=True)] = examine(name, task, seconds, result)
    return findings


def section(title: str, text: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    introduction = text.format(seed=LIBRARY_SEEDS[0])
    return "\n\n".join([f"### {title}", introduction, page.table(header, rows)])


def accuracy_section(
    commands: dict[Case, Timed], peers: dict[str, Timed], calls: dict[Case, list[Findings]]
) -> str:
    rows = []
    for case, by_seed in calls.items():
        of_calls = [f"{findings.scores.f1:.3f}" for findings in by_seed]
        not_run = [""] * (len(LIBRARY_SEEDS) - len(by_seed))
        of_command = f"{commands[case].f1:.3f}" if case in commands else ""
        of_peer = f"{peers[case.file].f1:.3f}" if case.file in peers and not case.answered else ""
        scores = by_seed[0].scores
        precision, recall = f"{scores.precision:.3f}", f"{scores.recall:.3f}"
        rows.append([str(case), of_peer, of_command, *of_calls, *not_run, precision, recall])
    seeds = [f"Seed {seed}" for seed in (COMMAND_SEED, *LIBRARY_SEEDS)]
    header = ["File", "Splink", *seeds, "Precision", "Recall"]
    return section("Accuracy", ACCURACY, header, rows)


def cost_section(
    commands: dict[Case, Timed], peers: dict[str, Timed], first_calls: dict[Case, Findings]
) -> str:
    rows = []
    for case, command in commands.items():
        ours, theirs = command.run, peers[case.file].run
        ratio = ours.cpu_seconds / theirs.cpu_seconds
        times = [f"{value:.1f}" for value in (ours.cpu_seconds, theirs.cpu_seconds, ratio)]
        memory = [f"{run.peak_megabytes:,.0f}" for run in (ours, theirs)]
        rows.append([str(case), *times, *memory, *first_calls[case].cost])
    header = ["File", "CPU, s", "Splink's", "Ratio", "Peak MB", "Splink's", "Compile, s", "Tenfold"]
    return section("Time and memory", COST, header, rows)


def calibration_section(first_calls: dict[Case, Findings]) -> str:
    ranges = [f"{low:g} to {high:g}" for low, high in pairwise(PROBABILITY_EDGES)]
    rows = [[str(case), *findings.calibration] for case, findings in first_calls.items()]
    return section("Calibration", CALIBRATION, ["File", *ranges], rows)


def candidates_section(first_calls: dict[Case, Findings]) -> str:
    rows = []
    for case, findings in first_calls.items():
        shares = [f"{share:.1%}" for share in (findings.estimated_missed, findings.actual_missed)]
        rows.append([str(case), f"{findings.num_listed:,}", *shares])
    header = ["File", "Listed pairs", "Missed, estimated", "Missed, in fact"]
    return section("Candidate pairs", CANDIDATES, header, rows)


def entities_section(first_calls: dict[Case, Findings]) -> str:
    rows = []
    for case, findings in first_calls.items():
        low, high = findings.diagnostics.interval
        verdict = "yes" if findings.diagnostics.chains_agree else "no"
        speed = findings.draws_per_second
        # A number that never changes has no effective sample size.
        shown_speed = "" if np.isnan(speed) else f"{speed:.1f}"
        truth = f"{findings.true_entities:,}"
        rows.append([str(case), truth, f"{low:,} to {high:,}", verdict, shown_speed])
    header = ["File", "Truth", "95% interval", "Chains agree", "Effective draws per s"]
    return section("Number of entities", ENTITIES, header, rows)


def headline_rows(command: Timed, peer: Timed, findings: Findings) -> list[Row]:
    costs = {"peak_megabytes": command.run.peak_megabytes, **findings.cost._asdict()}
    seconds = command.run.cpu_seconds
    time = Row(f"{HEADLINE_FILE}: CPU time", seconds, "s", peer.run.cpu_seconds, "Splink", **costs)
    score = Row(f"{HEADLINE_FILE}: F1", command.f1, "", peer.f1, "Splink")
    speed = Row(f"{HEADLINE_FILE}: effective draws", findings.draws_per_second, "per s", **costs)
    return [score, time, speed]


def run(names: Sequence[str], folder: Path) -> tuple[str, list[Row]]:
    """The tables of these files, and the rows for the page's first table."""
    commands: dict[Case, Timed] = {}
    peers: dict[str, Timed] = {}
    # The new processes come first: on Linux, a child's peak memory is at least its parent's size.
    for name in (name for name in names if name in FOLDERS):
        print(f"{name}: the command, and Splink", flush=True)
        commands |= time_command(name, write_task(name, COMMAND_SEED, folder))
        peers[name] = time_splink(name)

    calls: dict[Case, list[Findings]] = {}
    for name in names:
        for seed in LIBRARY_SEEDS if name in FOLDERS else LIBRARY_SEEDS[:1]:
            task = write_task(name, seed, folder)
            for case, findings in call_library(name, task).items():
                print(f"{case}, seed {seed}: F1 {findings.scores.f1:.3f}", flush=True)
                calls.setdefault(case, []).append(findings)

    first_calls = {case: by_seed[0] for case, by_seed in calls.items()}
    sections = [
        accuracy_section(commands, peers, calls),
        cost_section(commands, peers, first_calls),
        calibration_section(first_calls),
        candidates_section(first_calls),
        entities_section(first_calls),
    ]
    rows = []
    if HEADLINE_FILE in names:
        headline = Case(HEADLINE_FILE)
        rows = headline_rows(commands[headline], peers[HEADLINE_FILE], first_calls[headline])
    return "\n\n".join(sections), rows


def main(chosen: Sequence[str]) -> None:
    every_name = [*FOLDERS, *GENERATORS]
    if unknown := [name for name in chosen if name not in every_name]:
        sys.exit(f"There is no file {unknown[0]!r}. Choose among {', '.join(every_name)}.")
    harness.use_one_core()
    with tempfile.TemporaryDirectory() as folder:
        tables, rows = run(chosen or every_name, Path(folder))
    print(tables)
    if not chosen:
        harness.report("linkage", TITLE, METHOD, figures(rows), tables)


if __name__ == "__main__":
    main(sys.argv[1:])
