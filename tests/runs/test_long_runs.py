from pathlib import Path
import shutil
import socket
import time

import numpy as np
import pytest

from numpyro_partitions._src.runs import checkpoint
from numpyro_partitions._src.runs.running import Gatherer
from numpyro_partitions.summary import coclustering
from tests.runs.long_model import Y, blocked, mixture, run, with_atoms
from tests.scripts import XLA_FLAGS, finish, start

slow = pytest.mark.slow
FORMAT_1 = Path(__file__).with_name("checkpoint_format_1.npz")


def assert_same(a, b):
    np.testing.assert_array_equal(a.draws, b.draws)
    np.testing.assert_array_equal(a.links.toarray(), b.links.toarray())
    np.testing.assert_equal(a.traces, b.traces)


def test_running_summaries_equal_those_of_all_draws():
    draws = np.random.default_rng(0).integers(4, size=(2, 75, 6))
    gatherer = Gatherer("z", 10)
    for index in range(75):
        gatherer.add({"z": draws[:, index], "t": np.full(2, index)}, np.zeros(2, bool))
        assert len(gatherer.kept) <= 10
        if index % 7 == 0:
            stored, gatherer = gatherer.arrays(), Gatherer("z", 10)
            gatherer.restore(stored)
    result = gatherer.result()
    np.testing.assert_array_equal(result.draws, draws[:, 7::8])
    np.testing.assert_allclose(result.links.toarray(), coclustering(draws))
    assert result.traces["t"][0].tolist() == list(range(75))
    pairs = result.doubtful_pairs(np.zeros(6, int), margin=0.25)
    assert len(pairs) == np.sum(np.triu(coclustering(draws), 1) >= 0.25) > 0
    assert pairs["probability"].is_monotonic_decreasing and pairs["linked"].all()


@slow
def test_atoms_go_on_from_a_checkpoint_with_joint_moves_or_without(tmp_path):
    settings = {"model": with_atoms, "num_warmup": 100}
    old = Path(shutil.copy(FORMAT_1.with_stem("checkpoint_format_1_atoms"), tmp_path))
    stored = np.load(old)["trace/sigma"]
    for num_samples in 30, 40:
        sigma = run(checkpoint=old, num_samples=num_samples, **settings).traces["sigma"]
        np.testing.assert_array_equal(sigma[:, :20], stored)
        assert sigma.shape == (2, num_samples) and np.ptp(sigma[:, -10:], axis=1).all()

    new = tmp_path / "new.npz"
    run(checkpoint=new, num_samples=20, **settings)
    assert any("joint_states" in name for name in np.load(new))
    assert_same(run(checkpoint=new, **settings), run(**settings))


def test_a_format_1_checkpoint_opens_whole_and_goes_on(tmp_path):
    path = Path(shutil.copy(FORMAT_1, tmp_path))
    stored = checkpoint.load(path)[1]
    result = run(num_samples=45, checkpoint=path)
    np.testing.assert_array_equal(result.traces["alpha"][:, :40], stored["trace/alpha"])
    assert result.traces["alpha"].shape == (2, 45) and result.links.diagonal().tolist() == [1] * 5
    assert checkpoint.load(path).header["version"] == 2


@slow
def test_a_format_1_checkpoint_goes_on_as_it_would_have_once_it_is_in_format_2(tmp_path):
    at_once, in_steps = (shutil.copy(FORMAT_1, tmp_path / name) for name in ("a.npz", "b.npz"))
    run(num_samples=45, checkpoint=in_steps)
    assert_same(run(num_samples=50, checkpoint=in_steps), run(num_samples=50, checkpoint=at_once))


@slow
@pytest.mark.optimised
def test_resuming_after_a_kill_gives_the_draws_of_an_unbroken_run(tmp_path):
    path = tmp_path / "run.npz"
    with start("-m", "tests.runs.long_model", path, XLA_FLAGS=XLA_FLAGS) as process:
        try:
            while not path.exists() or checkpoint.load(path)[0]["step"] < 30:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
        finally:
            process.kill()
    samples = checkpoint.load(path)[0]["step"] + 20
    assert_same(run(num_samples=samples, checkpoint=path), run(num_samples=samples))


def flip_a_byte(data):
    position = data.index(b"trace/alpha") + 400
    return data[:position] + bytes([data[position] ^ 1]) + data[position + 1 :]


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (flip_a_byte, {}, "damaged"),
        (lambda data: data[:-100], {}, "damaged"),
        (lambda data: b"", {}, "damaged"),
        (lambda data: b"name,city\n", {}, "not a checkpoint"),
        (bytes, {"y": Y[::-1]}, "other data"),
        (bytes, {"seed": 1}, "another key"),
        (bytes, {"num_warmup": 11}, "num_warmup"),
        pytest.param(bytes, {"num_samples": 30}, "more than asked for", marks=slow),
        pytest.param(
            bytes, {"model": lambda y: mixture(y, 3.0)}, "another distribution", marks=slow
        ),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left_alone(spoil, options, message, tmp_path):
    path, content = tmp_path / "run.npz", spoil(FORMAT_1.read_bytes())
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        run(checkpoint=path, **options)
    assert path.read_bytes() == content


def test_a_later_format_is_refused(tmp_path):
    checkpoint.save(tmp_path / "run.npz", {"version": checkpoint.VERSION + 1}, {})
    with pytest.raises(ValueError, match="later release"):
        run(checkpoint=tmp_path / "run.npz")


@slow
@pytest.mark.optimised
def test_two_processes_give_the_draws_of_one(tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("the collectives bind to the host name, which here is not the loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [
        start("-m", "tests.runs.long_model", address, i, tmp_path, XLA_FLAGS=XLA_FLAGS)
        for i in range(2)
    ]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()
    for chains in (1, 2):
        alone = blocked(chains).draws
        assert len(np.unique(alone[0], axis=0)) > 10
        for process in range(2):
            np.testing.assert_array_equal(np.load(tmp_path / f"{chains}-{process}.npy"), alone)
