"""Adding records to a table that was resolved before."""

import numpy as np
import pandas as pd
import pytest

from numpyro_partitions import linkage
from numpyro_partitions._src.main import main
from numpyro_partitions.summary import pairwise_scores
from tests.linkage.invented import changed, mistyped, people

EVERYONE = people(300).assign(person=range(300))
RENAMED = changed(EVERYONE[200:210], ["first"])
TABLE = pd.concat([EVERYONE[:250], mistyped(EVERYONE[:80]), RENAMED], ignore_index=True)
#: Copies of a pair and of lone records, strangers, and two records of one new person.
NEW = pd.concat([mistyped(EVERYONE.loc[[0, 100, 101, 260], :], seed=1), EVERYONE[258:261]])
OPTIONS = {"truth": "person", "num_samples": 60}


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    path = tmp_path_factory.mktemp("earlier") / "run.npz"
    return linkage.resolve(TABLE, checkpoint=path, **OPTIONS), path


@pytest.mark.parametrize("kind", ["checkpoint", "table"])
def test_new_records_join_or_get_new_numbers_and_the_others_keep_theirs(earlier, kind):
    before, path = earlier
    order = np.random.default_rng(0).permutation(len(TABLE) + len(NEW))
    table = pd.concat([TABLE, NEW]).iloc[order]
    after = linkage.resolve(table, start=path if kind == "checkpoint" else before.table, **OPTIONS)
    old, new = np.split(after.labels[np.argsort(order)], [len(TABLE)])
    is_sure = before.confidence > 0.9
    assert np.array_equal(old[is_sure], before.labels[is_sure])
    assert new[:3].tolist() == before.labels[[0, 100, 101]].tolist()
    assert new[3] == new[6] and len(set(new[3:])) == 3 and new[3:].min() > before.labels.max()
    assert set(after.entities()["cluster"]) == set(after.table["cluster"])
    assert pairwise_scores(after.labels, linkage.resolve(table, **OPTIONS).labels).f1 > 0.95


def test_only_what_a_change_touches_is_sampled_again(earlier, tmp_path):
    before, path = earlier
    # Row 251 is a copy of row 1, which is then alone.
    table = pd.concat([TABLE.drop(index=251), NEW])
    after = linkage.resolve(table, start=path, checkpoint=tmp_path / "next.npz", **OPTIONS)
    assert f"Sampled {len(NEW) + 5} records that are new or near a change" in after.summary()
    assert f"{len(NEW)} added and 1 removed" in after.summary()
    far = np.r_[200:210, 330:340]
    now = np.where(far > 251, far - 1, far)
    assert np.array_equal(after.links[now][:, now].toarray(), before.links[far][:, far].toarray())
    assert np.array_equal(after.confidence[now], before.confidence[far])
    assert after.labels[1] == before.labels[1] and after.levels().equals(before.levels())
    assert np.array_equal(after.traces["z_num_clusters"], after.draws.max(axis=2) + 1)
    assert "</html>" in after.report() and len(after.review(3)) <= 3

    unchanged = linkage.resolve(table, start=tmp_path / "next.npz", truth="person")
    assert np.array_equal(unchanged.labels, after.labels)
    assert np.array_equal(unchanged.draws, after.draws)


def test_rows_are_recognised_however_a_format_stores_their_cells(tmp_path):
    table = TABLE.assign(floor=TABLE["person"] % 40)
    table.loc[::7, ["last", "floor"]] = None
    csv, parquet, path = (tmp_path / name for name in ("a.csv", "a.parquet", "run.npz"))
    table.astype({"floor": "Int64"}).to_csv(csv, index=False)
    table.fillna({"last": ""}).to_parquet(parquet)
    before = linkage.resolve(csv, checkpoint=path, **OPTIONS)
    for same in (parquet, table, table.fillna({"last": " "}).astype({"first": "category"})):
        after = linkage.resolve(same, start=path, **OPTIONS)
        assert "0 added and 0 removed" in after.summary()
        assert np.array_equal(after.labels, before.labels)


def test_a_known_pair_changes_an_earlier_entity(earlier):
    before, path = earlier
    after = linkage.resolve(
        TABLE, start=path, non_matches=[(2, 252)], matches=[(90, 91)], **OPTIONS
    )
    assert before.links[2, 252] > 0.9 and after.links[2, 252] == 0 and after.links[90, 91] == 1


def test_a_run_that_cannot_be_added_to_is_refused(earlier):
    _, path = earlier
    for change, words in [
        ({"ignore": "born"}, "used the prior escd, and first as name.* would use"),
        ({"prior": "dp"}, "would use the prior dp"),
        ({"num_chains": 3}, "ask for as many chains"),
        ({"model": "distortion"}, "starts from an earlier --out"),
        ({"checkpoint": path}, "is an input"),
    ]:
        with pytest.raises(ValueError, match=words):
            linkage.resolve(TABLE, start=path, **OPTIONS | change)
    with pytest.raises(ValueError, match=r"in another order.*first as name, last as name"):
        linkage.resolve(TABLE[TABLE.columns[::-1]], start=path, **OPTIONS)
    with pytest.raises(ValueError, match="Give the earlier rows together with the new ones"):
        linkage.resolve(people(200, seed=7).assign(person=0), start=path, **OPTIONS)


def test_the_command_adds_a_second_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("numpyro_partitions._src.runs.configuration.configure", lambda *_, **__: 0)
    TABLE.to_csv("old.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    common = ["--ignore", "person", "--samples", "20"]
    main(["resolve", "old.csv", "--checkpoint", "run.npz", "--out", "a.csv", *common])
    main(["resolve", "old.csv", "new.csv", "--start", "run.npz", "--out", "b.csv", *common])
    before, after = (pd.read_csv(name)["cluster"] for name in ("a.csv", "b.csv"))
    assert after[: len(before)].equals(before) and after[len(before)] == before[0]
