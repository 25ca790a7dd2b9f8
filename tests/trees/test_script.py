import runpy

import jax
import numpy as np
from numpyro import handlers
import pytest

from numpyro_partitions._src.main import main
from numpyro_partitions._src.tables.table import read_table
from numpyro_partitions._src.trees.command.main import write_leaves
from numpyro_partitions._src.trees.command.model import evolution, gene_function
from numpyro_partitions._src.trees.data import read_trees
from numpyro_partitions.summary import trees as summary
from tests.in_process import run_script
from tests.scripts import ROOT, finish, start


def test_bad_files_get_one_line(tmp_path):
    files = trees, table = tmp_path / "kinase.nwk", tmp_path / "table.csv"
    trees.write_text("((a,b),c);")
    table.write_text("leaf,go_term,state\na,GO:1,1\nd,GO:1,0\n")
    with pytest.raises(SystemExit, match=r"error: .* leaf 'd', but tree 'kinase'"):
        run_script("gene_function.py", *files)
    with pytest.raises(SystemExit, match="will not be overwritten"):
        run_script("gene_function.py", *files, "--out", table)
    table.write_text("leaf,go_term,state\na,GO:1,1\n")
    (classes := tmp_path / "classes.csv").write_text("go_term,aspect\nGO:2,process\n")
    with pytest.raises(SystemExit, match="no class for the function 'GO:1'"):
        run_script("gene_function.py", *files, "--model=by-class", "--classes", classes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--samples 0 --out f.csv", "--out needs posterior draws"),
        ("--samples 2", "--samples: must be at least 10"),
        ("--seed -1", "--seed: must not be negative"),
        ("--penalty -1", "--penalty must be finite"),
        ("trees.nhx", "give both"),
    ],
)
def test_only_the_broken_rule_is_given(capsys, options, message):
    with pytest.raises(SystemExit):
        run_script("gene_function.py", *options.split())
    error = capsys.readouterr().err.splitlines()[-1]
    assert message in error and ";" not in error


def test_the_flags_reach_every_table(tmp_path):
    files = [tmp_path / name for name in ("F1.nwk", "F2.nwk", "table.txt")]
    files[0].write_text("(a,b);")
    files[1].write_text("(c,d);")
    files[2].write_bytes("gene~role~state\na~růst~1\nd~pohyb~0\n".encode("cp1250"))
    (classes := tmp_path / "classes.txt").write_bytes("role~kind\npohyb~ř\n".encode("cp1250"))
    options = "--leaf gene --function role --encoding cp1250 --separator ~ --model by-class"
    with pytest.raises(SystemExit, match="no class for the function 'růst'"):
        main(["genes", *map(str, files), *options.split(), "--classes", str(classes)])


@pytest.mark.parametrize("kind", ["pooled", "by-class", "hierarchical"])
def test_the_script_has_the_model_of_the_command(kind):
    script = runpy.run_path(str(ROOT / "models" / "gene_function.py"))
    forest = read_trees("((a,b)[&&NHX:D=Y],c);(d,e);").with_annotations([[1, 0, 1], [0, 1, -1]])
    rng = np.random.default_rng(0)
    values = {"shared": rng.uniform(0, 0.5, (2, 7) if kind == "by-class" else 7)}
    values |= {"spread": rng.uniform(0, 1, 7), "deviation": rng.normal(size=(2, 7))}

    def computation(model):
        def densities(values):
            sites = handlers.trace(handlers.substitute(model, values))
            sites = sites.get_trace(forest, kind, np.array([1, 0]))
            sampled = {name: site for name, site in sites.items() if site["type"] == "sample"}
            found = {name: site["fn"].log_prob(site["value"]) for name, site in sampled.items()}
            return found | {"probs": sites["probs"]["value"]}

        return jax.jit(densities)(values)

    own, of_script = computation(gene_function), computation(script["model"])
    jax.tree.map(np.testing.assert_array_equal, own, of_script)


def test_every_leaf_is_written_and_discoveries_are_marked(tmp_path):
    draws = np.array([[[p] * 6 + [0.5]] for p in (0.001, 0.002)])
    draws[..., 4:6] = 0
    forest = read_trees("((a,b,c,d),e,(f,g,h,i));").with_annotations(
        [[1, 1, 1, -1, -1, 0, 0, 0, -1]]
    )
    posterior = evolution(forest, draws)
    write_leaves(posterior, tmp_path / "leaves.csv")
    table = read_table(tmp_path / "leaves.csv").set_index("leaf")
    assert table.index.tolist() == list("abcdefghi")
    calls = table["confident_call"].dropna().to_dict()
    assert calls == {"d": "present", "i": "absent"}
    assert set(summary.discoveries(summary.predict(posterior))["leaf"]) == set(calls)


@pytest.mark.slow
def test_simulated_classes(tmp_path):
    options = "--model=by-class", "--samples=200", "--out", tmp_path / "new.csv"
    output = finish(start("models/gene_function.py", *options))
    for name, truth in [("labile", 0.4), ("stable", 0.1)]:
        mean, sd = map(float, output.split(f"{name}: loss.duplication")[1].split()[:2])
        assert abs(mean - truth) < 4 * sd < 0.3
    assert output.count("Parameters not refitted: Leave-one-out") == 2  # the MLE, the posterior
    leaves = read_table(tmp_path / "new.csv")
    assert len(leaves) == 6000
    new = leaves.dropna(subset="confident_call")
    assert len(new) and ((new["lower"] > 0.9) | (new["upper"] < 0.1)).all()
