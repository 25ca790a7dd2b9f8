"""The pair model from columns to an estimate, stage by stage.

*Candidates* are the pairs of records that are compared in full. The model *lists* only those that
could plausibly match, and weighs them by two *laws*: the distributions of a pair's agreement among
matches and among non-matches.
"""

from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.linkage.clock import Clock
from numpyro_partitions._src.linkage.comparing.candidates import Candidates
from numpyro_partitions._src.linkage.comparing.columns import CodedColumn
from numpyro_partitions._src.linkage.data.conflicts import KNOWN_PAIRS
from numpyro_partitions._src.linkage.data.links import obeying_rules
from numpyro_partitions._src.linkage.data.problem import Problem
from numpyro_partitions._src.linkage.engines.local import Engine
from numpyro_partitions._src.linkage.fit import PairFit
from numpyro_partitions._src.linkage.learning.learned import Learned, learn
from numpyro_partitions._src.linkage.learning.weights import Weigher
from numpyro_partitions._src.linkage.options import Settings
from numpyro_partitions._src.linkage.sampling.chains import PairChains, Plan, Snapshot
from numpyro_partitions._src.linkage.sampling.division import Target
from numpyro_partitions._src.linkage.sampling.history import History
from numpyro_partitions._src.linkage.stages import Stages
from numpyro_partitions._src.linkage.summary.estimate import Estimate
from numpyro_partitions._src.linkage.summary.history_run import HistoryRun
from numpyro_partitions._src.linkage.summary.numbering import number_entities
from numpyro_partitions._src.linkage.update import Finished, Update, describe_setting, row_hashes
from numpyro_partitions._src.runs.checkpoint import refuse

_DEFAULT_WARMUP = 80
#: The number of draws in the short run that does not know the user's answers.
_TRIAL_SAMPLES = 50
#: By default, the number of draws is this over the number of records and listed pairs, but within
#: the two limits below.
_VISITS = 8_000_000
_FEWEST_SAMPLES, _MOST_SAMPLES = 150, 1000
#: A user's comparison is a function, so a checkpoint knows it by its results on so many pairs.
_PROBED_PAIRS = 20_000


class _Drawn(NamedTuple):
    history: History
    weigher: Weigher


class Pipeline:
    """One run. Making it refuses a wrong checkpoint or start, before any long work."""

    def __init__(
        self,
        columns: list[CodedColumn],
        problem: Problem,
        settings: Settings,
        engine: Engine,
        clock: Clock,
        progress: bool,
    ) -> None:
        self._problem, self._settings, self._progress = problem, settings, progress
        self._engine, self._clock = engine, clock
        used = [column for column in columns if column.kind != "unused"]
        self._candidates = Candidates(
            used + _blocking_columns(problem), problem.rules, engine, clock
        )
        self._num_warmup = _DEFAULT_WARMUP if settings.num_warmup is None else settings.num_warmup
        self._setting = describe_setting(self._candidates, problem, settings.prior)
        self._update = None
        if problem.earlier_run:
            self._update = Update(problem.earlier_run, problem, self._setting)
            _check_same_draws(self._update.earlier.history, settings)
        self._stages = Stages(settings.checkpoint, self._identity() if settings.checkpoint else {})

    def run(self) -> PairFit:
        stages, update = self._stages, self._update
        learned = stages.result("learned", Learned, self._learn, "searched", "compared")
        self._candidates.meet_rivals(learned.rivals)
        is_touched = update.touched(learned, self._problem.rules) if update else None
        with self._clock.timing("sampling"):
            history, weigher = self._draw(learned, is_touched)
        with self._clock.timing("summarising"):
            run = HistoryRun(history)
            # More draws make it outdated, so any that is saved is of these draws.
            finished = stages.get("finished", Finished)
            if finished is None:
                finished = self._finish(run, weigher, self._estimate(run, is_touched))
                stages.put("finished", finished)
        # The result must outlive the workers.
        self._candidates.engine = Engine()
        num_touched = None if is_touched is None else int(is_touched.sum())
        found = finished.estimate, finished.numbers
        return PairFit(run, *found, self._candidates, learned, weigher, num_touched)

    def _learn(self) -> Learned:
        if self._update:
            with self._clock.timing("learning"):
                return self._update.learn(self._candidates)
        has_answers = self._problem.has_answers
        return learn(self._candidates, self._stages, self._clock, has_answers, self._trial)

    def _trial(self, learned: Learned, pairs: np.ndarray) -> np.ndarray:
        """The probabilities of some links in a short run that does not know the known pairs."""
        settings = self._settings
        rules = {name: x for name, x in self._problem.rules.items() if name not in KNOWN_PAIRS}
        target = Target(learned.listing, learned.weigher, rules, settings.prior)
        plan = Plan(settings.seed, settings.num_chains, _DEFAULT_WARMUP, _TRIAL_SAMPLES)
        with self._clock.timing("sampling"):
            chains = PairChains(target, plan, self._engine, learned.learner())
            last = chains.run(chains.first(None), lambda _: None, self._progress)
        first, second = pairs.T
        linked = [z[:, first] == z[:, second] for z in chains.history(last).replay()]
        return np.mean(linked, axis=(0, 1))

    def _draw(self, learned: Learned, is_touched: np.ndarray | None) -> _Drawn:
        problem, settings, update = self._problem, self._settings, self._update
        saved = self._stages.get("chains", Snapshot)
        plan = self._plan(learned, 0 if saved is None else saved.step - self._num_warmup)
        target = Target(learned.listing, learned.weigher, problem.rules, settings.prior)
        start = problem.start
        if update and is_touched is not None:
            among_touched = learned.listing.of(is_touched[learned.listing.pairs].all(axis=1))
            target = target._replace(listing=among_touched)
            chains = PairChains(target, plan, self._engine, held=update.held_counts(is_touched))
            start = obeying_rules(update.labels, **problem.rules)
        else:
            chains = PairChains(target, plan, self._engine, learned.learner())

        def keep(snapshot: Snapshot) -> None:
            self._stages.put("chains", snapshot, "finished")

        last = chains.run(saved or chains.first(start), keep, self._progress)
        history = chains.history(last)
        if update and is_touched is not None:
            history = update.history(history, is_touched)
        return _Drawn(history, last.weigher)

    def _plan(self, learned: Learned, num_saved: int) -> Plan:
        settings = self._settings
        affordable = _VISITS // (len(self._problem.table) + learned.listing.keys.size)
        usual = int(np.clip(affordable, _FEWEST_SAMPLES, _MOST_SAMPLES))
        if self._update:
            usual = self._update.earlier.history.num_draws
        num_samples = settings.num_samples or max(usual, num_saved)
        if settings.checkpoint and num_saved > num_samples:
            raise refuse(settings.checkpoint, f"{num_saved} draws, more than asked for")
        return Plan(settings.seed, settings.num_chains, self._num_warmup, num_samples)

    def _estimate(self, run: HistoryRun, is_touched: np.ndarray | None) -> Estimate:
        estimate = run.estimate(self._engine, is_touched)
        if self._update and is_touched is not None:
            return self._update.estimate(estimate, is_touched)
        return estimate

    def _finish(self, run: HistoryRun, weigher: Weigher, estimate: Estimate) -> Finished:
        earlier = self._update.numbers if self._update else self._problem.earlier_numbers
        numbers = number_entities(estimate.labels, earlier)
        first_unused = max(int(numbers.max()) + 1, earlier.first_unused if earlier else 0)
        hashes = row_hashes(self._problem) if self._stages.path else np.zeros(0, np.uint64)
        return Finished(
            run.history, weigher, estimate, numbers, first_unused, hashes, self._setting
        )

    def _identity(self) -> dict[str, object]:
        problem, settings, columns = self._problem, self._settings, self._candidates.columns
        start = self._update.numbers if self._update else (problem.start, problem.earlier_numbers)
        return {
            "other data or comparisons": [
                (c.name, c.kind, c.codes, repr(c.cells)) for c in columns
            ],
            "other results of a comparison": [_probe(c) for c in columns if c.function],
            "other rules or known pairs": [sorted(problem.rules.items()), problem.has_answers],
            "another prior": settings.prior,
            "another seed or start": [int(settings.seed), start],
            "other numbers of chains or warm-up draws": [settings.num_chains, self._num_warmup],
        }


def _probe(column: CodedColumn) -> np.ndarray:
    """The levels of values that are neighbours in sorted order, and of random ones."""
    rng = np.random.default_rng(0)
    num_values = len(column.cells)
    first = rng.permutation(num_values - 1)[:_PROBED_PAIRS]
    others = first + 1, rng.integers(first + 1, num_values)
    return np.stack([column.comparison.grade(first, second) for second in others])


def _check_same_draws(earlier: History, settings: Settings) -> None:
    is_same_length = settings.num_samples in (None, earlier.num_draws)
    if settings.num_chains != earlier.num_chains or not is_same_length:
        raise ValueError(
            f"The earlier run has {earlier.num_chains} chains of {earlier.num_draws:,} draws. "
            "To add to them, ask for as many chains, and leave out the number of samples."
        )


def _blocking_columns(problem: Problem) -> list[CodedColumn]:
    """To agree on a blocking column is evidence, like sharing any category."""
    return [
        CodedColumn(name, "category", codes, list(map(str, range(codes.max() + 1))))
        for name, codes in problem.blocking_codes.items()
        if codes.max() >= 0
    ]
