"""The distortion model's script on a small file and on a real survey."""

from collections.abc import Sequence
from pathlib import Path
import re
import string
import tempfile
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import harness, page
from benchmarks.probe import probe
from numpyro_partitions.data import read_table

FEW_DRAWS = 3
SETTING = f"""
This measures the distortion model, not the command's default. `models/entity_resolution.py` runs
with its defaults, in a new process, with two chains on two cores and no compilation cache. Times
include reading and compiling. The truth column is used only for the scores, which are pairwise.
R-hat and ESS are those of the number of entities; above an R-hat of 1.05, the chains disagree.
"Compile" and "Tenfold" are measured apart, on the first {FEW_DRAWS} draws. The tenfold file is ten
copies of the file, each with other letters and digits, so that the copies hold other entities.
"""
SCRIPT = "models/entity_resolution.py"
_NOTES = {"--source": "one record per wave", "--max-distortion": "distortion at most 0.1"}


class ScriptRun(NamedTuple):
    title: str
    run: harness.Run
    compile_seconds: float
    tenfold: float | None = None

    def printed(self, words: str) -> str:
        """The number that the script printed after these words."""
        return re.search(rf"{words} (\d[\d,]*\d|\d)(\.\d+)?", self.run.output)[0].split()[-1]


def run_script(name: str, options: list[str]) -> ScriptRun:
    path = harness.reference("entity_resolution") / f"{name}.csv"
    options = ["--truth", "entity_id", *options]
    run = harness.run_python(SCRIPT, path, *options)
    print(run, flush=True)
    notes = [note for option, note in _NOTES.items() if option in options]
    return ScriptRun(", ".join([name, *notes]), run, *costs(path, options))


def costs(path: Path, options: list[str]) -> tuple[float, float]:
    """The seconds of compiling, and the cost of a draw on ten times the records over this one."""
    if "--checkpoint" in options:  # a finished run would make no draw
        options = options[: options.index("--checkpoint")]
    table = read_table(path, text=True)
    kept = [options[options.index("--source") + 1]] if "--source" in options else []
    fields = table.drop(columns=kept)
    copies = [_disguised(fields, seed).join(table[kept]) for seed in range(10)]
    with tempfile.TemporaryDirectory() as folder:
        larger_path = Path(folder) / path.name
        pd.concat(copies).to_csv(larger_path, index=False)
        (larger,) = probe(SCRIPT, larger_path, *options, draws=FEW_DRAWS)
    (own,) = probe(SCRIPT, path, *options, draws=FEW_DRAWS)
    return own.compile_seconds, larger.draw_seconds / own.draw_seconds


def _disguised(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    """With letters exchanged for other letters, and digits for digits. Likenesses stay."""
    rng = np.random.default_rng(seed)
    letters = "".join(rng.permutation(list(string.ascii_lowercase)))
    digits = "".join(rng.permutation(list(string.digits)))
    code = str.maketrans(string.ascii_letters + string.digits, letters + letters.upper() + digits)
    return table.map(lambda cell: cell.translate(code), na_action="ignore")


def tables(scripts: Sequence[ScriptRun]) -> list[str]:
    costs = [
        {
            "File": script.title,
            "Precision": script.printed("precision"),
            "Recall": script.printed("recall"),
            "F1": script.printed("F1"),
            "Wall time, s": script.run.wall_seconds,
            "CPU, s": script.run.cpu_seconds,
            "Compile, s": script.compile_seconds,
            "Peak MB": script.run.peak_megabytes,
            "Tenfold": script.tenfold,
        }
        for script in scripts
    ]
    entities = [
        {
            "File": script.title,
            "True entities": script.printed("Truth:"),
            "Posterior mean": script.printed("Entities:"),
            "2.5%": script.printed("95% interval"),
            "97.5%": script.printed(r"95% interval \S+ to"),
            "R-hat": script.printed("R-hat"),
            "ESS": script.printed("ESS"),
            "Largest cluster": script.printed("the largest of"),
        }
        for script in scripts
    ]
    return [page.named_table(costs), page.named_table(entities)]


def main() -> None:
    scripts = [run_script("shiw_italy", ["--ignore", "wave"]), run_script("RLdata500", [])]
    harness.report("real_files", "Distortion model: real files", SETTING, *tables(scripts))


if __name__ == "__main__":
    main()
