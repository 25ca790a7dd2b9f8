"""Tables, networks and trees as arrays: the only code that reads files."""

from numpyro_partitions._src.block_models.data import Graph
from numpyro_partitions._src.linkage.data.links import read_clusters, read_pairs
from numpyro_partitions._src.linkage.distortion.typos import Typos, column_kinds, find_typos
from numpyro_partitions._src.networks.data import Networks
from numpyro_partitions._src.ranking.data import Matches
from numpyro_partitions._src.tables.columns import find_column, numeric_columns
from numpyro_partitions._src.tables.records import Records, encode_records
from numpyro_partitions._src.tables.table import read_table
from numpyro_partitions._src.tables.writing import check_outputs, write_table
from numpyro_partitions._src.teams.data import read_ties
from numpyro_partitions._src.trees.data import read_trees
from numpyro_partitions._src.trees.forest import Forest

# Released examples import from these.
from numpyro_partitions.data import networks, trees  # noqa: F401

__all__ = [
    "Forest",
    "Graph",
    "Matches",
    "Networks",
    "Records",
    "Typos",
    "check_outputs",
    "column_kinds",
    "encode_records",
    "find_column",
    "find_typos",
    "numeric_columns",
    "read_clusters",
    "read_pairs",
    "read_table",
    "read_ties",
    "read_trees",
    "write_table",
]
