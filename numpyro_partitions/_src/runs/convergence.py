"""Whether chains agree about a partition."""

from dataclasses import dataclass, field

import numpy as np
from numpyro.infer import MCMC
import pandas as pd

from numpyro_partitions._src.base.checks import check_values
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.posterior.distances import distance
from numpyro_partitions._src.posterior.draws import as_draws, is_arviz
from numpyro_partitions._src.posterior.run import FinishedRun, HasRun
from numpyro_partitions._src.posterior.traces import partition_traces
from numpyro_partitions._src.runs.mixing import Mixing, mixing

Arrays = dict[str, np.ndarray]

MIN_DRAWS = 8
#: Distances are traced from the last draws of up to this many chains.
_MAX_REFERENCES = 4
#: A pair is disputed if its link probability differs by more than this between two chains. About
#: `_DISPUTE_DRAWS` draws of each are enough to tell.
_DISPUTE = 0.9
_DISPUTE_DRAWS = 200
_MAX_DISPUTED = 0.01
#: A sentence names up to this many traces.
_MAX_NAMED = 3


@dataclass(frozen=True, repr=False, eq=False)
class Convergence:
    """The result of a convergence check: true if it passed, and a verdict in words if printed."""

    table: pd.DataFrame  #: ``r_hat`` and ``ess`` of each trace; NaN for one that never changed
    problems: list[str]
    notes: list[str]
    disputed: dict[str, np.ndarray]  #: for each partition, pairs of items [pairs, 2] in dispute

    @property
    def ok(self) -> bool:
        """Whether the check found no problem."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        verdict = "No sign of trouble" if self.ok else "Not converged"
        if self.table["r_hat"].notna().any():
            verdict += (
                f": R-hat is at most {self.table['r_hat'].max():.3f}, and the effective sample "
                f"size at least {self.table['ess'].min():,.0f}"
            )
        return "\n- ".join([verdict + ".", *self.problems, *self.notes])


@dataclass
class _Draws:
    """What is to be checked, as `[chains, draws]`, with a last axis of items for partitions."""

    partitions: Arrays = field(default_factory=dict)
    numbers: Arrays = field(default_factory=dict)
    unchecked: list[str] = field(default_factory=list)
    num_divergences: int = 0


def check_convergence(
    source: MCMC | HasRun | ArrayInput,
    *,
    max_rhat: float = 1.01,
    min_ess: float = 400,
    max_disputed: float = _MAX_DISPUTED,
) -> Convergence:
    """Check that chains agree about each partition and parameter, and say in words where not.

    A partition is judged by R-hat and ESS (Vehtari et al., 2021) of its number of clusters,
    largest cluster, entropy and Binder distance from each chain's last draw, and by pairs of items
    that one chain nearly always joins and another nearly never.

    :param source: the result of ``infer.sample``, an ``MCMC`` that has run, or labels [chains,
        draws, items]. A single chain is compared with itself, half against half.
    :param max_disputed: the share of items that may be in such pairs. Fewer only earn a note.

    >>> stuck = np.repeat([[[0, 0, 1, 1]], [[0, 1, 0, 1]]], 100, axis=1)
    >>> check_convergence(stuck).ok
    False
    """
    check_values("max_rhat", max_rhat, lambda x: x > 1, "above 1")
    return _judge(_read(source), max_rhat, min_ess, max_disputed)


def check_run(run: FinishedRun, max_rhat: float, min_ess: float) -> Convergence:
    """As `check_convergence`, but a run that is too short fails the check and raises nothing."""
    _, num_draws = run.shape
    if num_draws >= MIN_DRAWS:
        return _judge(_read_run(run), max_rhat, min_ess, _MAX_DISPUTED)
    problem = f"A check needs at least {MIN_DRAWS} draws in each chain."
    return Convergence(pd.DataFrame(columns=["r_hat", "ess"], dtype=float), [problem], [], {})


def checked_traces(run: FinishedRun) -> Arrays:
    """The traces that a check reads, but for distances between draws."""
    draws = _read_run(run)
    traces: Arrays = {}
    for name, labels in draws.partitions.items():
        traces |= {f"{name}_{key}": trace for key, trace in _traces_of_sizes(labels).items()}
    return traces | {name: trace.astype(float) for name, trace in draws.numbers.items()}


def _judge(draws: _Draws, max_rhat: float, min_ess: float, max_disputed: float) -> Convergence:
    num_chains, num_draws = next(iter((draws.partitions | draws.numbers).values())).shape[:2]
    if num_draws < MIN_DRAWS:
        raise ValueError(
            f"A check needs at least {MIN_DRAWS} draws in each chain, not {num_draws}."
        )

    verdict = _Verdict("The chains" if num_chains > 1 else "The two halves of the chain", max_rhat)
    if draws.unchecked:
        verdict.notes.append(
            f"Not checked: {', '.join(draws.unchecked)}, with one entry for each label, which "
            "switching labels would scramble. `relabel` lines such entries up."
        )
    for name, labels in draws.partitions.items():
        verdict.judge_partition(name, as_chains(labels), max_disputed)
    numbers = {name: as_chains(values).astype(float) for name, values in draws.numbers.items()}
    verdict.judge_traces(numbers, "parameters")

    table = pd.DataFrame.from_dict(verdict.mixing, orient="index", columns=["r_hat", "ess"])
    too_low = table["ess"][table["ess"] < min_ess].sort_values()
    if len(too_low):
        verdict.problems.append(
            f"Too few effective draws: {_list_first(too_low, '.0f')}; the target is {min_ess}."
        )
    if count := draws.num_divergences:
        verdict.notes.append(f"{count:,} transitions diverged, which can bias the draws.")
    if num_chains == 1:
        verdict.notes.append("One chain cannot show a mode that it never found. Run several.")
    return Convergence(table, verdict.problems, verdict.notes, verdict.disputed)


@dataclass
class _Verdict:
    """The findings so far."""

    compared: str  # the subject of its sentences
    max_rhat: float
    mixing: dict[str, Mixing] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    disputed: Arrays = field(default_factory=dict)

    def judge_traces(self, traces: Arrays, subject: str) -> None:
        self.mixing |= {name: mixing(trace) for name, trace in traces.items()}
        r_hat = pd.Series({name: self.mixing[name].r_hat for name in traces}, dtype=float)
        too_high = r_hat[r_hat > self.max_rhat].sort_values(ascending=False)
        if len(too_high):
            self.problems.append(
                f"{self.compared} disagree about {subject}: R-hat is "
                f"{_list_first(too_high, '.3f')}; the target is {self.max_rhat}. Warm up and "
                "sample for longer."
            )

    def judge_partition(self, name: str, chains: np.ndarray, max_disputed: float) -> None:
        traces = {f"{name}_{key}": trace for key, trace in _label_free_traces(chains).items()}
        self.judge_traces(traces, f"the partition {name}")

        self.disputed[name] = pairs = disputed_pairs(chains)
        num_items = chains.shape[-1]
        num_disputed = np.unique(pairs).size
        if num_disputed:
            first, second = pairs[0]
            findings = self.problems if num_disputed > max_disputed * num_items else self.notes
            findings.append(
                f"{self.compared} disagree about where {num_disputed:,} of the {num_items:,} items "
                f"of {name} belong: for example, items {first} and {second} are nearly always "
                "together in one and nearly never in another."
            )
        if all(np.isnan(self.mixing[key].r_hat) for key in traces):
            self.notes.append(
                f"Every draw of {name} is the same partition. Either the posterior is that sure, "
                "or the sampler cannot move: start chains from different partitions to tell."
            )


def _read(source: MCMC | HasRun | ArrayInput) -> _Draws:
    if is_arviz(source) or isinstance(source, dict):
        raise ValueError(
            "`check_convergence` reads the model to tell partitions from parameters, so pass the "
            "result of `infer.sample` or the `MCMC` object itself. For one partition alone, pass "
            '`idata.partitions["z"]` or `mcmc.get_samples(group_by_chain=True)["z"]`.'
        )
    if isinstance(source, HasRun) or hasattr(source, "get_samples"):
        return _read_run(FinishedRun.of(source))
    return _Draws(partitions={"z": np.array(as_draws(source), copy=None, ndmin=3)})


def _read_run(run: FinishedRun) -> _Draws:
    offered = run.offered_traces()
    draws = _Draws(unchecked=[name for name in run.tied_to_labels() if name not in offered])
    for name, values in run.samples.items():
        is_deterministic = bool(run.sites) and name not in run.latent
        if is_deterministic or name in draws.unchecked:
            continue
        if name in run.partitions:
            draws.partitions |= _entries(name, values, own_axes=1)
        elif name not in offered:
            draws.numbers |= _entries(name, values)
        for trace_name, trace in offered.get(name, {}).items():
            draws.numbers |= _entries(trace_name, trace)
    if (diverging := run.diverging()) is not None:
        draws.num_divergences = int(diverging.sum())
    return draws


def _entries(name: str, draws: np.ndarray, own_axes: int = 0) -> Arrays:
    """Split draws by entry, as `x[0]`, `x[1]` and so on. The last `own_axes` stay whole."""
    entries = {}
    for index in np.ndindex(draws.shape[2 : draws.ndim - own_axes]):
        entries[f"{name}{list(index)}" if index else name] = draws[:, :, *index]
    return entries


def as_chains(values: np.ndarray) -> np.ndarray:
    """The chains, or the two halves of a single one."""
    num_chains, num_draws, *rest = values.shape
    if num_chains > 1:
        return values
    half = num_draws // 2
    return values[0, : 2 * half].reshape(2, half, *rest)


def disputed_pairs(chains: np.ndarray) -> np.ndarray:
    """Among pairs that a chain's last draw joins, those on which two chains flatly disagree."""
    stride = max(1, chains.shape[1] // _DISPUTE_DRAWS)
    thinned = chains[:, ::stride]
    rng = np.random.default_rng(0)
    found = []
    for last_draw in chains[:, -1]:
        # Only neighbours within each cluster are tried. In random order, a cluster that another
        # chain splits has many neighbours from both parts.
        order = np.lexsort((rng.random(last_draw.size), last_draw))
        are_mates = np.diff(last_draw[order]) == 0
        first, second = order[:-1][are_mates], order[1:][are_mates]
        shares = [sum(z[first] == z[second] for z in chain) / len(chain) for chain in thinned]
        is_disputed = np.ptp(shares, axis=0) > _DISPUTE
        found.append(np.sort(np.column_stack([first, second])[is_disputed], axis=1))
    return np.unique(np.concatenate(found), axis=0)


def _traces_of_sizes(chains: np.ndarray) -> Arrays:
    traces = partition_traces(chains)
    del traces["gini"]
    return traces


def _label_free_traces(chains: np.ndarray) -> Arrays:
    traces = _traces_of_sizes(chains)
    # Partitions with equal sizes differ in their distance from a fixed one.
    for index, last_draw in enumerate(chains[:_MAX_REFERENCES, -1]):
        traces[f"distance_to_chain_{index}"] = distance(chains, last_draw, "binder")
    return traces


def _list_first(values: pd.Series, form: str) -> str:
    listed = ", ".join(f"{value:{form}} for {name}" for name, value in values[:_MAX_NAMED].items())
    num_unnamed = len(values) - _MAX_NAMED
    return f"{listed} and {num_unnamed} more" if num_unnamed > 0 else listed
