"""Posterior means against those of an independent C++ Gibbs sampler."""

import json

import numpy as np
import numpyro
import numpyro.distributions as dist

from benchmarks import harness, page
from benchmarks.kernels import ess, time_chains
from numpyro_partitions.data import encode_records, read_table
import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import AutoGibbs
from numpyro_partitions.summary import pairwise_scores

METHOD = """
The reference is single-site Gibbs in C++ on the paper's joint model, recorded separately. "paper"
fixes the distortion and uniform category probabilities; "package" uses empirical ones and
microclustr's prior on the distortions. We draw 5,000 times after 500. The table gives the posterior
means of the number of entities, of the false negative rate (FNR) and of the false discovery rate
(FDR). Each z is the difference from the reference over the two runs' combined Monte Carlo error.

ESC-D on scenario1_beta001 mixes slowly in both samplers, so z may be too large there. Six
identical records are either one entity, of a size that no other has, or several. That choice alone
moves the number of entities by 1 and FDR by 0.009, and seldom changes.
"""
HEADER = ["Run", "Entities", "Reference", "z", "FNR", "Reference", "z", "FDR", "Reference", "z"]


def model(records: np.ndarray, probs: np.ndarray, prior: type, beta: float | None) -> None:
    r = numpyro.sample("r", dist.Gamma(1.0, 1.0))
    p = numpyro.sample("p", dist.Beta(2.0, 2.0))
    z = numpyro.sample("z", prior(len(records), r, p, normalize=False))
    if beta is None:  # a Beta truncated at 0.1
        bounded = dist.ImproperUniform(dist.constraints.interval(0.0, 0.1), (), (len(probs),))
        beta = numpyro.sample("beta", bounded)
        numpyro.factor("beta_prior", dist.Beta(0.24375, 48.50625).log_prob(beta))
    numpyro.sample("x", pdist.DistortedCategorical(z, probs, beta), obs=records)


def compare(run: dict) -> list[str]:
    table = read_table(harness.reference("entity_resolution") / f"{run['data']}.csv", text=True)
    fields = run.get("fields", "all")
    columns = list(table)[2:] if fields.startswith("all") else fields.split(", ")
    codes, probs, *_ = encode_records(table.fillna("(empty)"), columns)
    beta = None
    if run["setting"] == "paper":
        probs, beta = np.full((5, 10), 0.1), run["parameter_means"]["beta_1"]
    kernel = AutoGibbs(model, continuous="metropolis")
    arguments = codes, probs, getattr(pdist, run["prior"]), beta
    (draws,) = time_chains(kernel, arguments, lambda values: values["z"], 500, 5000).trace
    scores = pairwise_scores(draws, table["entity_id"].to_numpy())
    traces = {"K": draws.max(1) + 1, "FNR": scores.fnr, "FDR": scores.fdr}
    name = f"{run['data']}, {len(columns)} fields, {run['prior']}, {run['setting']}"
    cells = [name]
    for measure, trace in traces.items():
        reference, digits = run[measure], 2 if measure == "K" else 4
        error = np.hypot(trace.std() / np.sqrt(ess(trace)), reference["mcse"])
        z = (trace.mean() - reference["mean"]) / error
        cells += [f"{trace.mean():.{digits}f}", f"{reference['mean']:.{digits}f}", f"{z:.1f}"]
    print(cells, flush=True)
    return cells


def main() -> None:
    harness.use_one_core()
    expected = json.loads((harness.reference("entity_resolution") / "expected.json").read_text())
    rows = [compare(run) for run in expected["reference_gibbs"]["runs"]]
    harness.report(
        "reference_posteriors",
        "Distortion model: reference posteriors",
        METHOD,
        page.table(HEADER, rows),
    )


if __name__ == "__main__":
    main()
