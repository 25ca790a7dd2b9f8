"""Running the chains in rounds: parameters go out to the parts, and counts come back.

The *laws* are the distributions of a pair's agreement among matches and among non-matches. To
*renew* them is to fit them again, with the chains' current links as the matches. They are renewed
during warm-up, and then held. The weights of the cluster sizes are drawn afresh in every round.

From time to time the parts report all their progress. Such a *snapshot* is what a checkpoint
stores, and what the run goes back to if a worker is lost. Each round's random numbers depend only
on the seed and on where they are used, so a run that goes back gives the same draws.
"""

from collections.abc import Callable
import time
from typing import NamedTuple

import numpy as np
from scipy import sparse
from tqdm.auto import tqdm

from numpyro_partitions._src.linkage.engines.local import Engine, Held, WorkLost
from numpyro_partitions._src.linkage.learning.rounds import Learner
from numpyro_partitions._src.linkage.learning.weights import Weigher
from numpyro_partitions._src.linkage.sampling import part
from numpyro_partitions._src.linkage.sampling.division import Division, Target
from numpyro_partitions._src.linkage.sampling.history import History
from numpyro_partitions._src.linkage.sampling.part import Counts, Part, Progress, Round
from numpyro_partitions._src.linkage.sampling.size_weights import SizeWeights
from numpyro_partitions._src.linkage.sampling.sweep import MOST_DRAWS

#: The draws of a round of warm-up. From so many records and listed pairs on, renewing the laws
#: costs more and changes less, so the rounds are longer.
_WARMUP_ROUND, _LONG_WARMUP_ROUND, _LONG_FROM = 2, 4, 1_000_000
#: The weights of the sizes can move only as far as the counts do. So a later round lasts for as
#: many draws as change about this share of the linked records.
_CHANGE_PER_ROUND = 0.1
#: In a small table, starting a round costs as much as a few draws. So a round covers this many
#: records and pairs, if that takes at most `_SMALL_ROUND` draws.
_SMALL_WORK, _SMALL_ROUND = 50_000, 5
#: Renewals start at draw `_FIRST_RENEWAL`, as earlier draws are still joining records. They stop
#: after `_LEARNING_SHARE` of warm-up, so that the chains settle under fixed laws.
_FIRST_RENEWAL = 6
_LEARNING_SHARE = 3 / 4
#: New ways to divide the records are sought for this share of warm-up. The rest passes them on.
_EXPLORING_SHARE = 0.9
#: Bundles and regions are learned from the last of every so many draws of warm-up.
_DRAWS_PER_LESSON = 4
#: Chains that disagree may try again so often, with fewer than `_RETRY_BELOW` records and pairs.
_MOST_RETRIES, _RETRY_BELOW = 2, 3_000_000
_WARMUP_OF_A_RETRY = 12
#: Snapshots are at least so many seconds apart, and take at most this share of the time.
_SNAPSHOT_SECONDS, _SNAPSHOT_SHARE = 60, 0.1
#: The run gives up if it loses workers this many times without reaching another snapshot.
_MOST_LOSSES = 3


class Plan(NamedTuple):
    seed: int
    num_chains: int
    num_warmup: int
    num_samples: int


class Snapshot(NamedTuple):
    step: int
    num_warmup: int  # the plan's, or more if warm-up has been taken up again
    num_retries: int
    round_length: int
    weigher: Weigher
    parameters: np.ndarray  # [chains, parameters] of the prior
    parts: list[Progress]


class PairChains:
    """Chains that share one pair of laws.

    :param learner: renews the laws. Without one they stay as they are.
    :param held: the numbers, by size, of clusters that are held fixed. Their records must have no
        listed pair.
    """

    def __init__(
        self,
        target: Target,
        plan: Plan,
        engine: Engine,
        learner: Learner | None = None,
        held: np.ndarray | None = None,
    ) -> None:
        self._target, self._plan, self._engine, self._learner = target, plan, engine, learner
        self._division = division = Division(target)
        self._size_weights = SizeWeights(target.prior, division.num_records, division.largest)
        self._work = division.num_records + target.listing.keys.size
        held = np.zeros(1, int) if held is None else held
        num_alone = division.alone.size - held @ np.arange(held.size)
        self._outside_parts = add_counts([held, np.array([0, num_alone])])

    def first(self, start: np.ndarray | None) -> Snapshot:
        num_chains, num_warmup = self._plan.num_chains, self._plan.num_warmup
        parameters = np.tile(self._size_weights.first_parameters(), (num_chains, 1))
        parts = self._division.first_progress(start, num_chains)
        return Snapshot(
            0,
            num_warmup,
            0,
            self._round_length(num_warmup > 0, []),
            self._target.weigher,
            parameters,
            parts,
        )

    def run(self, snapshot: Snapshot, keep: Callable[[Snapshot], None], progress: bool) -> Snapshot:
        """Go on from a snapshot to the end of the plan. `keep` is given each later snapshot."""
        total = snapshot.num_warmup + self._plan.num_samples
        held, num_losses, pause = None, 0, float(_SNAPSHOT_SECONDS)
        census = self._learner.census if self._learner else None
        with tqdm(initial=snapshot.step, total=total, disable=not progress, unit="draw") as bar:
            while snapshot.step < total:
                try:
                    if held is None:
                        shares = self._division.shares(snapshot.parts, census)
                        held = self._engine.hold(part.begin, shares, self._division.costs)
                    advanced = self._advance(held, snapshot, time.monotonic() + pause, bar)
                    stopped = time.monotonic()
                    snapshot = advanced._replace(parts=held.update(part.report, None))
                except WorkLost:
                    held, num_losses = None, num_losses + 1
                    if num_losses == _MOST_LOSSES:
                        raise
                    continue
                keep(snapshot)
                num_losses = 0
                if _SNAPSHOT_SECONDS:
                    pause = max(_SNAPSHOT_SECONDS, (time.monotonic() - stopped) / _SNAPSHOT_SHARE)
        return snapshot

    def may_retry(self, snapshot: Snapshot) -> bool:
        """In a very large table some dispute is always left, and another try would take long."""
        return snapshot.num_retries < _MOST_RETRIES and self._work < _RETRY_BELOW

    def retried(self, snapshot: Snapshot) -> Snapshot:
        """With all draws so far as warm-up, and a few more to learn where the chains disagree."""
        return snapshot._replace(
            num_warmup=snapshot.step + _WARMUP_OF_A_RETRY,
            num_retries=snapshot.num_retries + 1,
            round_length=self._round_length(True, []),
            parts=[progress._replace(changes=()) for progress in snapshot.parts],
        )

    def history(self, snapshot: Snapshot) -> History:
        changes = (sparse.vstack(progress.changes, format="csr") for progress in snapshot.parts)
        parts = list(zip(self._division.records, changes, strict=True))
        plan = self._plan
        return History.joined(
            parts, (plan.num_chains, plan.num_samples, self._division.num_records)
        )

    def _advance(
        self, held: Held[Part], snapshot: Snapshot, deadline: float, bar: tqdm
    ) -> Snapshot:
        """Make rounds until the deadline or the end. The result's `parts` are out of date."""
        plan = self._plan
        step, num_warmup, num_retries, length, weigher, parameters, parts = snapshot
        total = num_warmup + plan.num_samples
        if self._learner:
            self._learner.adopt(weigher.laws)
        by_size = [list(map(part.size_counts, progress.labels)) for progress in parts]
        is_new_weigher = True
        while True:
            is_warm = step >= num_warmup
            stop = min(step + length, total if is_warm else num_warmup)
            renews = _FIRST_RENEWAL <= stop <= _LEARNING_SHARE * plan.num_warmup
            parameters, size_weights = self._draw_size_weights(step, parameters, by_size)
            order = Round(
                seed=plan.seed,
                step=step,
                num_draws=stop - step,
                log_size_weights=size_weights,
                weigher=weigher if is_new_weigher else None,
                num_kept=step - num_warmup if is_warm else None,
                explores=stop <= _EXPLORING_SHARE * plan.num_warmup,
                learns_bundles=(num_warmup - stop) % _DRAWS_PER_LESSON < length,
                rescues=num_retries > 0 and step == num_warmup - _WARMUP_OF_A_RETRY,
                counts_links=renews and self._learner is not None,
                num_threads=self._engine.threads_for_each(len(parts)),
            )
            replies = held.update(part.advance, order)
            by_size = [reply.by_size for reply in replies]
            is_new_weigher = order.counts_links
            if is_new_weigher:
                weigher = self._renewed(weigher, replies)
            step = stop
            if not is_warm:
                length = self._round_length(step < num_warmup, replies)
            bar.update(step - bar.n)
            if step == total or time.monotonic() >= deadline:
                return Snapshot(step, num_warmup, num_retries, length, weigher, parameters, parts)

    def _round_length(self, is_warming_up: bool, replies: list[Counts]) -> int:
        if is_warming_up:
            return _LONG_WARMUP_ROUND if self._work >= _LONG_FROM else _WARMUP_ROUND
        num_changed = sum(reply.num_changed for reply in replies)
        num_linked = sum(reply.num_linked for reply in replies)
        by_change = _CHANGE_PER_ROUND * num_linked / max(num_changed, 1)
        by_size = _SMALL_WORK / self._work
        return int(np.clip(max(by_change, min(by_size, _SMALL_ROUND)), 1, MOST_DRAWS))

    def _draw_size_weights(
        self, step: int, parameters: np.ndarray, by_size: list[list[np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's next parameters and log weights, from the counts of each part and chain."""
        plan, drawn, tables = self._plan, [], []
        is_learning = step < _LEARNING_SHARE * plan.num_warmup
        for chain, own in enumerate(parameters):
            counts = add_counts([self._outside_parts, *(of_part[chain] for of_part in by_size)])
            rng = np.random.default_rng([plan.seed, step, chain, 0])
            if is_learning and step < _FIRST_RENEWAL:
                table = self._size_weights.broad()
            elif is_learning and self._target.prior == "escd":
                table = self._size_weights.expected(counts)
            else:
                own, table = self._size_weights.draw(rng, own, counts)
            drawn.append(own)
            tables.append(table)
        return np.stack(drawn), np.stack(tables)

    def _renewed(self, weigher: Weigher, replies: list[Counts]) -> Weigher:
        learner = self._learner
        assert learner is not None
        linked = np.zeros(learner.census.candidates.size)
        for reply in replies:
            np.add.at(linked, reply.patterns, reply.links)
        learner.learn_from_links(linked)
        return weigher._replace(laws=learner.laws, lesson=learner.lesson)


def add_counts(tables: list[np.ndarray]) -> np.ndarray:
    """The sum of some numbers of clusters by size, which may stop at different sizes."""
    total = np.zeros(max(table.size for table in tables), int)
    for table in tables:
        total[: table.size] += table
    return total
