"""Gene function on 141 PANTHER trees: likelihoods, fits, NUTS and predictions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
import json
from pathlib import Path
import re
import sys
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS
from scipy.special import expit, logit

from benchmarks import harness, release
from benchmarks.page import Row, figures
from benchmarks.sampler_cost import cost
from models import gene_function
from models.gene_function import LARGEST
from numpyro_partitions.data import Forest, read_trees
from numpyro_partitions.distributions import JointTreeAnnotations, TreeAnnotations
from numpyro_partitions.infer import FitWarning, fit_trees
from numpyro_partitions.summary import trees
from numpyro_partitions.terms import transition

METHOD = """
The data are the 141 pairs of a PANTHER tree and a GO term in Vega Yon's dissertation: 83,206 leaves
and 1,506 annotations. Times are CPU time on one core, in float32 unless stated; fits and
predictions use float64. "Compile" includes arranging the forest. "Tenfold" repeats the forest ten
times, or compares ladders of 1,000 and 10,000 annotated leaves. Memory is the peak of the process
so far, with imports. The joint model has four terms on the trees with exactly two functions, and
`max_offspring=3`.

The likelihood has several maxima. That of Table 2.4 is the one reached from aphylo's start; "best"
is the highest of 20 starts. Pooled NUTS has 4 chains of 500 warm-up steps and 1,000 draws that
start at one of these. Its effective draws are those of the worst parameter, and its time includes
warm-up. It has the script's settings: a dense mass matrix, at most 7 leapfrog steps, and a target
acceptance of 0.75. The baseline is the released package with the released script's settings, a
dense mass matrix alone. Rows marked "same settings" give ours those too, and so show what the code
gains. A sampler's "Compile" is that of one chain of NumPyro's `NUTS` with its start, which takes
longer than `infer.sample`, and its "Tenfold" is for one leapfrog step.

The by-class and hierarchical rows run `models/gene_function.py` with its defaults, which are chains
of the same length. Their time is that of the whole script, with reading, compilation, the MLE and
the predictions. R-hat is over the population parameters. Leave-one-out scores of a posterior take
each annotation out of the parameters' posterior too, except where marked "not refitted".

The R figures are for aphylo 0.3-5 on one core of a busy machine, with adaptive Metropolis chains at
the maximum of Table 2.4.
"""

CHAINS = 4
ORDER = ["mu_d0", "mu_s0", "mu_d1", "mu_s1", "psi0", "psi1", "Pi"]
RELEASED_NUTS = {"dense_mass": True}
MAXIMA = ["Table 2.4", "best"]
aphylo = partial(Row, peer_name="aphylo", recorded=True)


def data_files() -> tuple[Path, Path, Path]:
    """The trees, their annotations, and the class of each function."""
    folder = harness.reference("phylo")
    return folder / "trees.nhx.gz", folder / "annotations.csv", folder / "go_aspects.csv"


def per_call(function: object, argument: np.ndarray, calls: int) -> tuple[float, float]:
    """Milliseconds for each call, and seconds to compile."""
    compiled, argument = jax.jit(function), jnp.array(argument.tolist())
    first = harness.cpu_time(lambda: compiled(argument))[0]
    seconds = harness.measure(lambda: [compiled(argument) for _ in range(calls)], 5).seconds
    return 1000 * seconds / calls, first


def evolution(forest: Forest, p: jax.Array) -> TreeAnnotations:
    return TreeAnnotations(forest, p[..., 0:2], p[..., 2:4], p[..., 4:6], p[..., 6])


def total(forest: Forest, probs: jax.Array) -> jax.Array:
    return evolution(forest, probs).log_prob(forest.annotations).sum()


def ten_copies(forest: Forest) -> Forest:
    return forest[np.tile(np.arange(len(forest)), 10)]


def ladder(size: int) -> Forest:
    text = "(" * (size - 1) + "g0" + "".join(f",g{i})" for i in range(1, size)) + ";"
    return read_trees(text).with_annotations(np.random.default_rng(0).integers(0, 2, (1, size)))


def likelihoods(forest: Forest, probs: np.ndarray, peer: float) -> list[Row]:
    def row(title: str, function: object, small: Forest, large: Forest, peer: float | None) -> Row:
        ms, first = per_call(partial(function, small), probs, 100)
        ratio = per_call(partial(function, large), probs, 10)[0] / ms
        memory = harness.peak_megabytes()
        return aphylo(
            title, ms, "ms", peer, compile_seconds=first, peak_megabytes=memory, tenfold=ratio
        )

    larger, gradient = ten_copies(forest), jax.value_and_grad(total, 1)
    rows = [row("Pooled likelihood", total, forest, larger, peer)]
    with jax.enable_x64():
        rows.append(row("Pooled likelihood, float64", total, forest, larger, peer))
    rows.append(row("Pooled likelihood and gradient", gradient, forest, larger, None))
    rows.append(
        row(
            "Ladder of 1,000: likelihood and gradient", gradient, ladder(1000), ladder(10_000), None
        )
    )

    pairs = forest.joint(2)
    terms = [transition.gains(), transition.losses()]
    terms += [transition.subfunctionalization(), transition.neofunctionalization()]

    def joint(forest: Forest, p: jax.Array) -> jax.Array:
        model = JointTreeAnnotations(forest, terms, p[:4] - 2, p[4:6], p[6], max_offspring=3)
        return model.log_prob(forest.annotations).sum()

    larger = ten_copies(pairs)
    title = f"Joint model, {len(pairs)} trees: likelihood and gradient"
    return [*rows, row(title, jax.value_and_grad(joint, 1), pairs, larger, None)]


def accuracy(title: str, model: object) -> list[Row]:
    scores = trees.scores(trees.leave_one_out(model))
    return [Row(f"{title}: leave-one-out {x}", f"{scores[x.lower()]:.3f}") for x in ("MAE", "AUC")]


def aphylo_start(recorded: dict, names: list[str]) -> dict[str, float]:
    return {name: recorded["mle"]["start"][key] for name, key in zip(names, ORDER, strict=True)}


def fits(forest: Forest, recorded: dict) -> list[Row]:
    seconds, best = harness.cpu_time(lambda: fit_trees(forest))
    local, scores = (
        fit_trees(forest, start=aphylo_start(recorded, best.names)),
        recorded["leave_one_out_scores"]["mle"],
    )
    held_out = harness.measure(lambda: trees.leave_one_out(local.model))
    mae, auc = accuracy("MLE of Table 2.4", local.model)
    height = f"{recorded['mle']['log_likelihood']:.3f}"
    return [
        aphylo("MLE of Table 2.4: log-likelihood", f"{local.log_likelihood:.3f}", peer=height),
        aphylo(mae.measure, mae.ours, peer=f"{scores['mae_all_annotations']:.3f}"),
        aphylo(auc.measure, auc.ours, peer=f"{scores['auc_all_annotations_rank']:.3f}"),
        Row("Best MLE: log-likelihood", f"{best.log_likelihood:.3f}"),
        *accuracy("Best MLE", best.model),
        aphylo(
            "MLE with compilation, 20 starts (aphylo: 1)",
            seconds,
            "s",
            recorded["mle"]["cpu_seconds"],
        ),
        aphylo(
            "All leave-one-out predictions",
            held_out.seconds,
            "s",
            scores["cpu_seconds"],
            compile_seconds=held_out.compile_seconds,
        ),
    ]


def print_costs(name: str) -> None:
    """One model's seconds of compilation, and its cost on ten times the trees."""
    from numpyro_partitions._src.trees.classes import read_classes  # the release lacks it

    *files, class_file = data_files()
    forest = read_trees(*files)

    def of(forest: Forest) -> tuple[float, float]:
        _, classes = np.unique(read_classes(class_file, forest), return_inverse=True)
        model = partial(gene_function.model, kind=name, classes=classes)
        return cost(NUTS(model, max_tree_depth=5), (forest,), 50)

    (compile_seconds, small), (_, large) = of(forest), of(ten_copies(forest))
    print(compile_seconds, large / small)


def costs(name: str) -> dict[str, float]:
    output = harness.run_python("-m", "benchmarks.trees", "costs", name).output
    return dict(zip(["compile_seconds", "tenfold"], map(float, output.split()), strict=True))


def save_maxima(path: str) -> None:
    recorded = json.loads((harness.reference("phylo") / "expected.json").read_text())
    forest = read_trees(*data_files()[:2])
    best = fit_trees(forest)
    local = fit_trees(forest, start=aphylo_start(recorded, best.names))
    np.save(path, [local.coef, best.coef])


def save_pooled_draws(maxima_path: str, settings: str, path: str) -> None:
    """Time the chains at each maximum. It must also run on the released package."""
    forest = read_trees(*data_files()[:2])
    maxima = np.clip(np.load(maxima_path), 0.02, LARGEST - 0.02)
    # The released script has a function for each kind of model.
    pooled = getattr(gene_function, "pooled", None) or gene_function.model
    kernel = NUTS(pooled, **json.loads(settings))

    def begin(chain: int, probs: np.ndarray) -> object:
        start = {"shared": jnp.asarray(logit(probs / LARGEST))}
        return kernel.init(jax.random.key(chain), 500, start, (forest,), {})

    def step(state: object, _: None) -> tuple:
        state = kernel.sample(state, (forest,), {})
        return state, state.z["shared"]

    def run_chains(probs: np.ndarray) -> list[jax.Array]:
        return [run(begin(chain, probs)) for chain in range(CHAINS)]

    run = jax.jit(lambda state: jax.lax.scan(step, state, length=1500)[1][500:])
    setup, run = harness.cpu_time(lambda: run.lower(begin(0, maxima[0])).compile())
    timed = [harness.cpu_time(partial(run_chains, probs)) for probs in maxima]
    seconds, logits = zip(*timed, strict=True)
    np.savez(path, setup=setup, seconds=seconds, draws=LARGEST * expit(np.array(logits, float)))


def pooled_nuts(peer: float) -> tuple[list[Row], np.ndarray]:
    """The rows of the sampler, and its draws [maxima, chains, draws, parameters]."""
    from numpyro_partitions._src.trees.command.model import POOLED_NUTS  # the release lacks it

    with tempfile.TemporaryDirectory() as scratch:
        maxima, path = f"{scratch}/maxima.npy", f"{scratch}/draws.npz"
        harness.run_python("-m", "benchmarks.trees", "maxima", maxima)

        def sample(run_module: Callable, settings: dict) -> dict[str, np.ndarray]:
            run = run_module("benchmarks.trees", "draws", maxima, json.dumps(settings), path)
            with np.load(path) as found:
                return {**found, "memory": run.peak_megabytes}

        ours = sample(partial(harness.run_python, "-m"), POOLED_NUTS)
        untuned = sample(partial(harness.run_python, "-m"), RELEASED_NUTS)
        released = sample(release.run_module, RELEASED_NUTS)
    tenfold = costs("pooled")["tenfold"]

    def rate(found: dict[str, np.ndarray], which: int) -> float:
        return effective_sample_size(found["draws"][which]).min() / found["seconds"][which]

    def speed(title: str, found: dict[str, np.ndarray], which: int) -> Row:
        """A row whose other figure is the release's."""
        rates = rate(found, which), "per s", rate(released, which), release.NAME
        return Row(
            f"{title}: effective draws",
            *rates,
            higher_is_better=True,
            compile_seconds=float(found["setup"]),
            peak_megabytes=found["memory"],
            tenfold=tenfold,
        )

    rows = []
    for which, name in enumerate(MAXIMA):
        title = f"Pooled NUTS, {name} maximum"
        row = speed(title, ours, which)
        rows += [row, speed(f"{title}, same settings", untuned, which)]
        rows.append(replace(row, peer=peer, peer_name="aphylo", recorded=True))
        r_hat = split_gelman_rubin(ours["draws"][which]).max()
        rows.append(Row(f"{title}: largest R-hat", f"{r_hat:.4f}"))
    setups = float(ours["setup"]), "s", float(released["setup"])
    return [*rows, Row("Pooled NUTS: compilation", *setups, release.NAME)], ours["draws"]


def predictions(forest: Forest, draws: np.ndarray) -> list[Row]:
    rows = []
    for name, own in zip(MAXIMA, draws, strict=True):
        posterior = evolution(forest, own[:, :, None])
        rows += accuracy(f"Pooled NUTS, {name} maximum", posterior)
    seconds, table = harness.cpu_time(lambda: trees.predict(posterior))
    title = f"Intervals at all {len(table):,} nodes from 400 draws, with compilation"
    return [
        *rows,
        Row(title, seconds, "s", peak_megabytes=harness.peak_megabytes()),
        Row("Confident new annotations from them", f"{len(trees.discoveries(table)):,}"),
    ]


def script(title: str, name: str, *arguments: object) -> list[Row]:
    run = harness.run_python("models/gene_function.py", f"--model={name}", *arguments)
    print(run.output)
    checks = re.search(r"R-hat (\S+); fewest effective draws (\d+); (\d+) div", run.output)
    r_hat, effective, divergences = checks.groups()
    _, refitted, plain = re.findall(r"MAE (\S+), AUC (\S+),", run.output)
    of_sampler = costs(name) | {"peak_megabytes": run.peak_megabytes}
    rows = [
        Row(f"{title}: time", run.cpu_seconds, "s", **of_sampler),
        Row(f"{title}: largest R-hat", r_hat),
        Row(f"{title}: fewest effective draws", int(effective)),
        Row(f"{title}: divergences", divergences),
    ]
    for (mae, auc), note in (refitted, ""), (plain, ", not refitted"):
        rows.append(Row(f"{title}: leave-one-out MAE{note}", mae))
        rows.append(Row(f"{title}: leave-one-out AUC{note}", auc))
    return rows


def main() -> None:
    *files, class_file = data_files()
    recorded = json.loads((harness.reference("phylo") / "expected.json").read_text())
    # First, since a child's peak memory counts that of the process which started it.
    scripts = script("By class", "by-class", *files, "--classes", class_file)
    scripts += script("Hierarchical", "hierarchical", *files)
    sampled, draws = pooled_nuts(recorded["mcmc_uniform_prior"]["min_ess_per_cpu_second"])

    seconds, forest = harness.cpu_time(lambda: read_trees(*files))
    rows = [Row("Reading the files", seconds, "s", peak_megabytes=harness.peak_megabytes())]
    probs = np.array([recorded["parameters"]["A"][name] for name in ORDER])
    rows += likelihoods(
        forest, probs, 1000 * recorded["timing"]["cpu_seconds_per_pooled_likelihood"]
    )
    rows += [*fits(forest, recorded), *sampled, *predictions(forest, draws), *scripts]
    harness.report("trees", "Gene function on trees", METHOD, figures(rows))


if __name__ == "__main__":
    harness.use_one_core()
    warnings.simplefilter("ignore", FitWarning)  # estimates on the boundary
    parts = {"costs": print_costs, "maxima": save_maxima, "draws": save_pooled_draws}
    parts[sys.argv[1]](*sys.argv[2:]) if sys.argv[1:] else main()
