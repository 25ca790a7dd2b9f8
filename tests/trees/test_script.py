import pytest

from numpyro_partitions.data.table import read_table
from tests.in_process import run_script
from tests.scripts import finish, start


def test_bad_files_get_one_line(tmp_path):
    files = trees, table = tmp_path / "kinase.nwk", tmp_path / "table.csv"
    trees.write_text("((a,b),c);")
    table.write_text("leaf,go_term,state\na,GO:1,1\nd,GO:1,0\n")
    with pytest.raises(SystemExit, match=r"error: .* leaf 'd', but tree 'kinase'"):
        run_script("gene_function.py", *files)
    with pytest.raises(SystemExit, match="will not be overwritten"):
        run_script("gene_function.py", *files, "--output", table)
    table.write_text("leaf,go_term,state\na,GO:1,1\n")
    (classes := tmp_path / "classes.csv").write_text("go_term,aspect\nGO:2,process\n")
    with pytest.raises(SystemExit, match="no class for the function 'GO:1'"):
        run_script("gene_function.py", *files, "--model=by-class", "--classes", classes)


@pytest.mark.slow
def test_simulated_classes(tmp_path):
    options = "--model=by-class", "--samples=200", "--output", tmp_path / "new.csv"
    output = finish(start("models/gene_function.py", *options))
    for name, truth in [("labile", 0.4), ("stable", 0.1)]:
        mean, sd = map(float, output.split(f"{name}: loss.duplication")[1].split()[:2])
        assert abs(mean - truth) < 4 * sd < 0.3
    new = read_table(tmp_path / "new.csv")
    assert len(new) and ((new["lower"] > 0.9) | (new["upper"] < 0.1)).all()
