"""Which kind of `GraphModel` computes a design."""

from numpyro_partitions._src.networks.data import Networks
from numpyro_partitions._src.networks.design import GraphDesign, Terms
from numpyro_partitions._src.networks.dyad_model import DyadModel
from numpyro_partitions._src.networks.enumerated_model import EnumeratedModel
from numpyro_partitions._src.networks.model import GraphModel


def graph_model(networks: Networks, terms: Terms) -> GraphModel:
    return model_of(GraphDesign.of(networks, terms))


def model_of(design: GraphDesign) -> GraphModel:
    """The closed form if the dyads, or pairs of nodes, are independent; otherwise enumeration."""
    return DyadModel(design) if design.additive else EnumeratedModel(design)
