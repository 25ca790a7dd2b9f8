"""A fitted model in which one more item can be placed, or the reason why it cannot."""

from typing import NamedTuple

from jax import Array
import jax.numpy as jnp
import numpy as np
from numpyro.infer.gibbs import with_conditioning

from numpyro_partitions._src.analysis.outline import Outline, outline_model
from numpyro_partitions._src.analysis.partition_use import PartitionUse, find_use
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.collapsed import Collapsed
from numpyro_partitions._src.base.types import Shape, Values
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions._src.posterior.run import FinishedRun


class Fitted(NamedTuple):
    program: Program
    outline: Outline
    use: PartitionUse
    #: The shape of the data at each site that depends on the partition.
    shapes: dict[str, Shape]
    #: One draw of all latent sites, at which the model is inspected.
    example: Values

    @property
    def num_items(self) -> int:
        return self.use.num_items

    @property
    def data_shapes(self) -> list[Shape]:
        return list(self.shapes.values())

    def log_likelihood(self, program: Program, labels: np.ndarray) -> np.ndarray:
        """That of each site that depends on the partition, under these arguments and labels."""

        def score(draw: Values, labels: Array) -> Array:
            site = self.use.site
            return given_others(program, draw, site).log_probs(site, labels, self.shapes)

        return np.asarray(Reusable(score, runs_once=True)(self.example, labels.astype(np.int32)))


def given_others(program: Program, draw: Values, site: str) -> Program:
    """The program with every latent site but `site` held at its value in `draw`."""
    others = {name: value for name, value in draw.items() if name != site}
    return program._replace(kwargs=with_conditioning(program.kwargs, others))


def inspect_run(run: FinishedRun, site: str) -> Fitted:
    """Raise unless the data's density is a product over the items or the clusters of `site`."""
    run.require_all_draws("New rows cannot be predicted")
    outline = outline_model(run.program)
    use = find_use(run.program, outline, site)
    children = [name for name in outline.dependents([site]) if name != site]
    if reason := _obstacle(outline, use, children):
        raise ValueError(f"New rows cannot be predicted under '{site}', since {reason}")
    shapes = {name: np.shape(run.sites[name]["value"]) for name in children}
    example = {name: jnp.asarray(run.samples[name][0, -1]) for name in run.latent}
    return Fitted(run.program, outline, use, shapes, example)


def _obstacle(outline: Outline, use: PartitionUse, children: list[str]) -> str | None:
    if not children:
        return "no data depend on it."
    for name in children:
        if name in outline.shapes:
            return (
                f"the latent site '{name}' depends on it, and the draws hold no value of that for "
                "a new item. Integrate that site out, or fit the model with the new rows in it."
            )
        if name in outline.scaled:
            return f"'{name}' is scaled, so its density is not that of an observation."
    if use.by_cell:
        return "its data are a network. `summary.predict_ties` predicts ties among its nodes."
    instead = "Fit the model with the new rows in it, and read their clusters from the draws."
    unproved = [name for name in children if name not in (*use.by_cluster, *use.by_item)]
    if unproved:
        return f"{unproved} cannot be shown to be a product over items or clusters. {instead}"
    for name in use.by_cluster:
        if not issubclass(outline.classes[name], Collapsed):
            family = outline.classes[name].__name__
            return f"'{name}' is a {family}, which has no summed statistics. {instead}"
    return f"{use.obstacle.cause}. {instead}" if use.obstacle else None
