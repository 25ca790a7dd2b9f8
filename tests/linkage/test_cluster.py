"""Runs on Dask workers. Every socket is on the loopback address."""

import os
import signal
import socket

from distributed import Client, LocalCluster
import numpy as np
import pandas as pd
import pytest

from numpyro_partitions import linkage
from numpyro_partitions._src.linkage.comparing import candidates, sorted_search
from numpyro_partitions._src.linkage.engines import cluster, hands, workers
from numpyro_partitions._src.linkage.sampling import chains, components
from numpyro_partitions._src.main import main
from tests.linkage.invented import changed, mistyped, people

EVERYONE = people(400)
TABLE = pd.concat(
    [
        EVERYONE,
        mistyped(EVERYONE[:100]),
        changed(EVERYONE[200:215], ["first"]),
        *(mistyped(EVERYONE[:12], share=0.5, seed=seed) for seed in range(1, 8)),
    ]
)
OPTIONS = {"num_warmup": 20, "num_samples": 20}
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


@pytest.fixture
def in_many_tasks(monkeypatch):
    monkeypatch.setattr(candidates, "_MOST_FOR_NEAREST", 0)
    monkeypatch.setattr(candidates, "_PAIRS_PER_TASK", 20_000)
    monkeypatch.setattr(sorted_search, "_SHARD_RECORDS", 400)
    monkeypatch.setattr(components, "_WORK_PER_PART", 200)


@pytest.fixture
def threads(tmp_path):
    """Two workers in this process, which talk with no socket but the scheduler's page."""
    options = {"n_workers": 2, "threads_per_worker": 1, "local_directory": tmp_path, **LOOPBACK}
    with LocalCluster(processes=False, protocol="tcp://", **options) as local, Client(local) as own:
        yield own


def assert_same(result, expected):
    assert np.array_equal(result.draws, expected.draws)
    assert result.table.equals(expected.table) and result.levels().equals(expected.levels())


def test_two_workers_give_the_results_of_one_process(in_many_tasks, threads):
    result = linkage.resolve(TABLE, scheduler=threads, **OPTIONS)
    assert_same(result, linkage.resolve(TABLE, **OPTIONS))
    done = threads.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(done.values()) > 20 and threads.status == "running"


@pytest.mark.parametrize(
    ("seconds", "seats", "expected"),
    [
        ([5, 1, 1, 1, 1, 1], [0, 0, 0, 1, 1, 1], [(1, 1), (2, 1)]),
        ([9, 1, 1], [0, 1, 1], []),  # moving the large state would only move the wait
        ([1, 1, 1, 1, 0.1, 0.1], [0, 0, 1, 1, 2, 3], [(0, 2), (2, 3)]),
        ([0.01, 0.01, 0.001], [0, 0, 1], []),  # not worth the journey
        ([0, 0], [0, 1], []),
    ],
)
def test_busy_seats_pass_states_to_idle_ones(seconds, seats, expected):
    assert hands.moves(np.array(seconds, float), np.array(seats)) == expected


def test_states_that_move_in_every_round_give_the_same_draws(in_many_tasks, threads, monkeypatch):
    rng, made = np.random.default_rng(0), []

    def at_random(_, seats):
        position = int(rng.integers(seats.size))
        made.append((position, 1 - seats[position]))
        return made[-1:]

    monkeypatch.setattr(hands, "moves", at_random)
    result = linkage.resolve(TABLE, scheduler=threads, **OPTIONS)
    assert len(made) > 10
    assert_same(result, linkage.resolve(TABLE, **OPTIONS))


@pytest.mark.slow
def test_a_worker_is_killed_while_comparing_and_while_sampling(
    in_many_tasks, monkeypatch, tmp_path
):
    expected = linkage.resolve(TABLE, **OPTIONS)
    options = {"n_workers": 2, "threads_per_worker": 1, "local_directory": tmp_path, **LOOPBACK}
    killed = []
    with LocalCluster(**options) as local, Client(local) as client:

        def killing(owner, name, call):
            method, calls = getattr(owner, name), iter(range(1, 10**6))

            def kill_first(*args):
                if next(calls) == call:
                    client.wait_for_workers(2)  # Dask starts a new one in place of the last
                    killed.append(min(client.run(os.getpid).values()))
                    os.kill(killed[-1], signal.SIGKILL)
                return method(*args)

            monkeypatch.setattr(owner, name, kill_first)

        killing(candidates.Comparer, "batch", 4)
        killing(chains.PairChains, "_draw_size_weights", 7)
        result = linkage.resolve(TABLE, scheduler=local.scheduler_address, **OPTIONS)
    assert len(set(killed)) == 2
    assert_same(result, expected)
    assert len(result.evidence([(0, 400)])), "it needs no worker"


def test_a_tasks_own_error_is_raised(threads):
    with pytest.raises(ValueError, match="must return a number from 0 to 1"):
        linkage.resolve(TABLE, comparisons={"last": lambda one, other: 7}, scheduler=threads)


def test_workers_that_do_not_suit_are_refused(threads, monkeypatch):
    with pytest.raises(ValueError, match="Only the model 'pairs'"):
        linkage.resolve(TABLE, scheduler=threads, model="distortion")
    with monkeypatch.context() as small:
        small.setattr(cluster.Workers, "memory_limits", lambda _: [10**8])
        with pytest.raises(ValueError, match=r"limited to 100\.0 MB.* Raise the workers' memory"):
            linkage.resolve(TABLE, scheduler=threads)
    builds = iter(["release 2", "release 1", "release 1"])
    monkeypatch.setattr(workers, "describe_build", lambda: next(builds))
    with pytest.raises(ValueError, match="has release 1, but this process has release 2"):
        linkage.resolve("no such file.csv", scheduler=threads)


def test_a_scheduler_that_is_not_there_or_has_no_workers(monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    monkeypatch.setattr(workers, "_WORKER_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))  # it is ours, and does not listen
        address = "tcp://{}:{}".format(*unused.getsockname())
        with pytest.raises(SystemExit, match=f"Cannot reach a Dask scheduler at {address}"):
            main(["resolve", "people.csv", "--scheduler", address])
        with pytest.raises(SystemExit, match="such as Dask's dashboard"):
            main(["resolve", "people.csv", "--scheduler", address.replace("tcp", "http")])
    with LocalCluster(n_workers=0, **LOOPBACK) as empty:
        with pytest.raises(ConnectionError, match="has had no worker"):
            linkage.resolve(TABLE, scheduler=empty.scheduler_address)
        with pytest.raises(ValueError, match="must be a Dask client or an address"):
            linkage.resolve(TABLE, scheduler=empty)
