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
from numpyro_partitions._src.linkage.learning.rounds import Learner
from numpyro_partitions._src.linkage.learning.weights import Weigher
from numpyro_partitions._src.linkage.options import Settings
from numpyro_partitions._src.linkage.sampling.chains import PairChains, Plan, Snapshot
from numpyro_partitions._src.linkage.sampling.division import Target
from numpyro_partitions._src.linkage.sampling.history import History
from numpyro_partitions._src.linkage.stages import Stages
from numpyro_partitions._src.linkage.summary.estimate import Estimate, diagnose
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
    run: HistoryRun
    estimate: Estimate
    last: Snapshot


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
        learned = self._stages.result("learned", Learned, self._learn, "searched", "compared")
        self._candidates.meet_rivals(learned.rivals)
        changes = None
        if self._update:
            is_touched = self._update.touched(learned, self._problem.rules)
            run, estimate, last = self._draw_touched(learned, self._update, is_touched)
            changes = self._update.changes(is_touched)
        else:
            run, estimate, last = self._draw_all(learned)
        with self._clock.timing("summarising"):
            finished = self._finish(run, last.weigher, estimate)
            self._stages.put("finished", finished)
        self._candidates.leave_engine()
        return PairFit(
            run=run,
            estimate=estimate,
            numbers=finished.numbers,
            candidates=self._candidates,
            learned=learned,
            weigher=last.weigher,
            num_retries=last.num_retries,
            changes=changes,
        )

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

    def _draw_all(self, learned: Learned) -> _Drawn:
        """If the chains disagree, and the user has not set their length, they try again."""
        settings = self._settings
        target = Target(learned.listing, learned.weigher, self._problem.rules, settings.prior)
        chains, last = self._chains(target, learned, self._problem.start, learner=learned.learner())
        is_free = settings.num_warmup is None and settings.num_samples is None
        while True:
            last = self._sample(chains, last)
            with self._clock.timing("summarising"):
                run = HistoryRun(chains.history(last))
                estimate = run.estimate(self._engine)
                agree = diagnose(run.traces["z_num_clusters"], estimate).chains_agree
            if agree or not (is_free and chains.may_retry(last)):
                return _Drawn(run, estimate, last)
            last = chains.retried(last)

    def _draw_touched(self, learned: Learned, update: Update, is_touched: np.ndarray) -> _Drawn:
        rules = self._problem.rules
        among_touched = learned.listing.of(is_touched[learned.listing.pairs].all(axis=1))
        target = Target(among_touched, learned.weigher, rules, self._settings.prior)
        start = obeying_rules(update.labels, **rules)
        chains, last = self._chains(target, learned, start, held=update.held_counts(is_touched))
        last = self._sample(chains, last)
        with self._clock.timing("summarising"):
            run = HistoryRun(update.history(chains.history(last), is_touched))
            estimate = update.estimate(run.estimate(self._engine, is_touched), is_touched)
        return _Drawn(run, estimate, last)

    def _chains(
        self,
        target: Target,
        learned: Learned,
        start: np.ndarray | None,
        learner: Learner | None = None,
        held: np.ndarray | None = None,
    ) -> tuple[PairChains, Snapshot]:
        """The chains, and where they stand: as the checkpoint has them, or at their start."""
        saved = self._stages.get("chains", Snapshot)
        plan = self._plan(learned, 0 if saved is None else saved.step - saved.num_warmup)
        with self._clock.timing("dividing"):
            chains = PairChains(target, plan, self._engine, learner, held)
            return chains, saved or chains.first(start)

    def _sample(self, chains: PairChains, snapshot: Snapshot) -> Snapshot:
        def keep(later: Snapshot) -> None:
            self._stages.put("chains", later, "finished")

        with self._clock.timing("sampling"):
            return chains.run(snapshot, keep, self._progress)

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
            "To add records to it, ask for as many chains, and leave out the number of samples. "
            "For more draws, first go on with that run itself, from its own checkpoint."
        )


def _blocking_columns(problem: Problem) -> list[CodedColumn]:
    """To agree on a blocking column is evidence, like sharing any category."""
    return [
        CodedColumn(name, "category", codes, list(map(str, range(codes.max() + 1))))
        for name, codes in problem.blocking_codes.items()
        if codes.max() >= 0
    ]
