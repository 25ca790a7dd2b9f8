"""Speed of the partition kernel on categorical records."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import harness, numba_gibbs
from benchmarks.kernels import ess, time_chains
from benchmarks.page import Row, figures
from benchmarks.records import fixed, model, simulate
from numpyro_partitions.data import encode_records
from numpyro_partitions.infer import AutoGibbs

WARMUP, DRAWS = 500, 40_000
METHOD = f"""
CPU time on one core, in float32, with the chains of `infer.sample`. The model is ESC-NB with
`DistortedCategorical`; r, p and five distortions are sampled. The data are scenario 1 of the ESC
paper (500 records, distortion 0.05). Effective draws are those of the number of clusters, among
{DRAWS:,} draws after warm-up, or a tenth as many for our other kernels. The Numba baseline is Gibbs
sampling of one record at a time, with Metropolis steps for the parameters, on the paper's joint
model. "Tenfold" is the cost of a draw on 5,000 simulated records, where the default sweep is the
blocked one. Memory is the peak of the process so far.

The two sweeps of the last rows do different work, so they have no ratio. The blocked one offers
each record the clusters in its block of 16 similar records, and a draw takes four such sweeps.
Numba's offers it every cluster, so its cost for a record grows with the number of clusters. Sweep
costs are for simulated records with five fields of 40 values and fixed parameters, and ours include
ordering the records.
"""
BLOCKED = ("blocked", "split_merge", "chaperones", "detach")


def count(values: dict[str, np.ndarray]) -> np.ndarray:
    return values["z"].max(-1) + 1


def effective_draws(title: str, data: tuple, draws: int, **options: object) -> tuple[Row, float]:
    """The row of one kernel, and its mean number of clusters."""
    timed = time_chains(AutoGibbs(model, **options), data, count, WARMUP, draws)
    memory = harness.peak_megabytes()
    large = time_chains(AutoGibbs(model, **options), simulate(5000)[:2], count, 100, 50)
    row = Row(
        title,
        ess(timed.trace[0]) / timed.seconds,
        "per s",
        higher_is_better=True,
        compile_seconds=timed.compile_seconds,
        peak_megabytes=memory,
        tenfold=(large.seconds / 50) / (timed.seconds / draws),
    )
    return row, timed.trace.mean()


def sampler_rows() -> list[Row]:
    path = harness.reference("entity_resolution") / "scenario1_beta005.csv"
    codes, probs, *_ = encode_records(path, ignore=["record_id", "entity_id"])
    data = codes, probs
    ours, mean = effective_draws("Effective draws", data, DRAWS)
    numba_gibbs.run(codes, probs, 1)
    seconds, trace = harness.cpu_time(lambda: numba_gibbs.run(codes, probs, WARMUP + DRAWS))
    baseline = ess(trace[WARMUP:]) / (seconds * DRAWS / (WARMUP + DRAWS))
    blocked, _ = effective_draws("The same, blocked", data, DRAWS // 10, moves=BLOCKED)
    nuts, _ = effective_draws("The same, with NUTS", data, DRAWS // 10, continuous="nuts")
    return [
        replace(ours, peer=baseline, peer_name="Numba"),
        replace(ours, peer=193.39, peer_name="C++ single-site Gibbs", recorded=True),
        replace(ours, peer=0.36952, peer_name="microclustr", recorded=True),
        replace(blocked, peer=baseline, peer_name="Numba"),
        replace(nuts, peer=baseline, peer_name="Numba"),
        Row("Mean number of clusters", mean, "", trace[WARMUP:].mean(), "Numba"),
    ]


def sweep_row(n: int) -> Row:
    records, probs, _ = simulate(n, (40,) * 5)
    draws, sweeps_per_draw = 3, 4
    timed = time_chains(AutoGibbs(fixed, moves=["blocked"]), (records, probs), count, 2, draws)
    cost = 1e6 * timed.seconds / (draws * sweeps_per_draw * n)
    row = Row(f"Blocked sweep, n = {n:,}", cost, "µs per record", like_for_like=False)
    row.compile_seconds, row.peak_megabytes = timed.compile_seconds, harness.peak_megabytes()
    return row


def numba_sweep(n: int) -> float:
    """Microseconds for each record, after the sweeps from singletons."""
    records, probs, _ = simulate(n, (40,) * 5)
    runs = (partial(numba_gibbs.run, records, probs, sweeps) for sweeps in (2, 4))
    two, four = (harness.cpu_time(run)[0] for run in runs)
    return 1e6 * (four - two) / 2 / n


def main() -> None:
    harness.use_one_core()
    rows = sampler_rows()
    small, medium, large = map(sweep_row, (10_000, 100_000, 1_000_000))
    small.peer, small.peer_name = numba_sweep(10_000), "Numba, over all clusters"
    small.tenfold = 10 * medium.ours / small.ours
    medium.tenfold = 10 * large.ours / medium.ours
    table = figures([*rows, small, medium])
    harness.report("entity_resolution", "Distortion model: kernel speed", METHOD, table)


if __name__ == "__main__":
    main()
