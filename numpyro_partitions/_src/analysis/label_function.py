"""One site's log probability as JAX records it, with the labels as its first input."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr

from numpyro_partitions._src.analysis.graph import Node, graph_of
from numpyro_partitions._src.analysis.outline import Shapes
from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.base.types import Values


class LabelFunction(NamedTuple):
    """A jaxpr with one output: a site's log probabilities, not yet summed."""

    jaxpr: Jaxpr
    constants: Sequence[Array]  # the values of its `constvars`, such as the data
    inputs: tuple[str, ...]  # the partition, and then the other latent sites by name

    @classmethod
    def trace(cls, program: Program, shapes: Shapes, partition: str, child: str) -> Self:
        def log_probs(labels: Array, others: Values) -> Array:
            sites = program.trace({**others, partition: labels})
            return site_log_probs(sites[child], normalize=False)

        others = {name: shape for name, shape in shapes.items() if name != partition}
        traced = jax.make_jaxpr(log_probs)(shapes[partition], others)
        return cls(traced.jaxpr, traced.consts, (partition, *sorted(others)))

    def graph(self) -> Node:
        (output,) = graph_of(ClosedJaxpr(self.jaxpr, self.constants), self.inputs)
        return output
