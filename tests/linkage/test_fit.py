"""Whole runs of the pair model."""

import errno
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from numpyro_partitions import linkage
from numpyro_partitions._src.linkage import pipeline
from numpyro_partitions._src.linkage.engines import resources
from numpyro_partitions._src.linkage.pipeline import Pipeline
from numpyro_partitions._src.linkage.sampling import chains
from numpyro_partitions._src.linkage.stages import Stages
from numpyro_partitions._src.linkage.summary import estimate
from numpyro_partitions._src.main import main
from numpyro_partitions._src.runs import checkpoint
from tests.linkage.invented import changed, mistyped, people

EVERYONE = people(150)
TABLE = pd.concat([EVERYONE, mistyped(EVERYONE[:50])], ignore_index=True)


@pytest.mark.slow
def test_a_run_that_is_stopped_at_each_stage_resumes_to_the_same_draws(tmp_path, monkeypatch):
    table = pd.concat(
        [
            TABLE,
            changed(EVERYONE[60:70], ["first"]),
            *[mistyped(EVERYONE[:4], seed=x) for x in range(1, 7)],
        ]
    )[["first", "last", "born"]]
    options = {"matches": [(60, 200)], "non_matches": [(61, 201)], "num_samples": 20}
    whole = linkage.resolve(table, **options)
    path, put, saved = tmp_path / "run.npz", Stages.put, []

    def put_and_stop(stages, name, record, *outdated):
        put(stages, name, record, *outdated)
        saved.append((name, getattr(record, "step", None)))
        if name != "finished" and saved[-1][1] in (None, 30, 70, 85):
            raise KeyboardInterrupt

    monkeypatch.setattr(chains, "_SNAPSHOT_SECONDS", 0)
    monkeypatch.setattr(Stages, "put", put_and_stop)
    for _ in range(6):
        with pytest.raises(KeyboardInterrupt):
            linkage.resolve(table, checkpoint=path, **options)
    resumed = linkage.resolve(table, checkpoint=path, **options)
    assert len(set(saved)) == len(saved), "no stage is done twice"
    assert [name for name, _ in saved[:4]] == ["searched", "compared", "learned", "chains"]
    assert np.array_equal(resumed.draws, whole.draws)
    assert resumed.levels().equals(whole.levels())

    stored = path.read_bytes()
    for change, difference in [
        ({"matches": [(61, 201)], "non_matches": [(60, 200)]}, "other rules or known pairs"),
        ({"ignore": "born"}, "other data or comparisons"),
        ({"prior": "dp"}, "another prior"),
        ({"seed": 1}, "another seed"),
        ({"num_samples": 10}, "more than asked for"),
    ]:
        with pytest.raises(ValueError, match=difference):
            linkage.resolve(table, checkpoint=path, **options | change)
    assert path.read_bytes() == stored


@pytest.mark.slow
def test_a_checkpoint_knows_a_custom_comparison_by_its_results(tmp_path):
    def resolve(length):
        comparisons = {"first": lambda one, other: float(one[:length] == other[:length])}
        options = {"num_warmup": 10, "num_samples": 10, "checkpoint": tmp_path / "run.npz"}
        return linkage.resolve(TABLE, comparisons=comparisons, **options)

    assert np.array_equal(resolve(2).draws, resolve(2).draws)
    with pytest.raises(ValueError, match="other results of a comparison"):
        resolve(3)


def test_a_full_disk_leaves_the_finished_stages(tmp_path, monkeypatch):
    path, savez = tmp_path / "run.npz", np.savez

    def fill_the_disk(file, **arrays):
        if path.exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(
        OSError, match=r"No space left on device\. The stages that it held are kept"
    ):
        linkage.resolve(TABLE, checkpoint=path)
    assert "searched/keys" in checkpoint.load(path).arrays and list(tmp_path.iterdir()) == [path]


def test_too_little_memory_or_disk_is_refused_at_the_start(tmp_path, monkeypatch):
    assert resources.free_memory() > 10**8
    monkeypatch.setattr(Pipeline, "run", None)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(ValueError, match=r"run\.npz will need at least .* Make room"):
        linkage.resolve(TABLE, checkpoint=tmp_path / "run.npz")
    TABLE.to_csv(tmp_path / "in.csv")
    with pytest.raises(SystemExit, match=r"out\.csv will need at least"):
        main(["resolve", str(tmp_path / "in.csv"), "--out", str(tmp_path / "out.csv")])
    monkeypatch.setenv("NUMPYRO_PARTITIONS_FREE_MEMORY", "1000")
    with pytest.raises(ValueError, match=r"200 records need at least .* Use a larger machine"):
        linkage.resolve(TABLE)


@pytest.mark.slow
def test_chains_that_disagree_try_again_unless_their_length_is_set(monkeypatch):
    monkeypatch.setattr(estimate, "MAX_R_HAT", 0)
    monkeypatch.setattr(pipeline, "_MOST_SAMPLES", 150)
    doubtful = pd.concat([TABLE, changed(EVERYONE[60:70], ["first"])])[["first", "last", "born"]]
    result = linkage.resolve(doubtful)
    assert result._fit.num_retries == 2 and result.draws.shape[1] == 150
    assert "warm-up was made longer" in result.summary() and not result.diagnostics.chains_agree
    assert linkage.resolve(doubtful, num_samples=150)._fit.num_retries == 0


@pytest.mark.slow
def test_entities_of_2_and_of_200_are_found_and_the_evidence_adds_up():
    table = mistyped(EVERYONE.loc[[0] * 200 + [1] * 60 + list(range(2, 150)) * 2])
    result = linkage.resolve(table.assign(person=table.index), truth="person")
    assert result.scores.f1 == 1 and result.diagnostics.chains_agree

    listing = result._fit.learned.listing
    totals = result.evidence(listing.pairs[::500]).groupby("pair")["evidence"].sum()
    np.testing.assert_allclose(totals, result._fit.weigher.weights(listing)[::500], atol=1e-4)


@pytest.mark.slow
def test_a_tie_between_two_lists_is_shared_and_asked_about_first():
    rival = changed(EVERYONE[:1], ["born"])
    second_list = mistyped(EVERYONE[:50]).assign(born=[None, *EVERYONE["born"][1:50]])
    result = linkage.resolve([pd.concat([EVERYONE, rival]), second_list], one_per_file=True)
    assert result.links[0, 151] == pytest.approx(0.5, abs=0.1)
    assert result.links[150, 151] == pytest.approx(0.5, abs=0.1)
    assert result.review(1)["second"].tolist() == [152]


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 30, 400])
def test_identical_rows_are_one_entity(count):
    assert linkage.resolve(EVERYONE.loc[[0] * count]).labels.max() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "target"),
    [
        ("entity_resolution/RLdata10000", 0.975),
        ("entity_resolution/restaurant", 0.92),
        ("entity_resolution/cora", 0.88),
        ("linkage/abt_buy", 0.72),
        ("linkage/fake_1000", 0.94),
        ("linkage/historical_50k", 0.88),
    ],
)
def test_real_files_reach_their_targets(reference, file, target):
    table = pd.read_csv(next(reference.glob(f"{file}.csv*")), dtype=str).sample(
        frac=1, random_state=0
    )
    table = table.drop(columns=["record_id", "entity_id_updated"], errors="ignore")
    source = "source" if "source" in table else None
    result = linkage.resolve(table, truth="entity_id", source=source)
    assert result.scores.f1 >= target and result.diagnostics.chains_agree
    assert sparse.triu(result.links > 0.95, 1).nnz > 0.5 * (len(table) - result.labels.max())
