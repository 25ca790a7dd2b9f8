"""Tables, networks and trees as arrays: the only code that reads files."""

from numpyro_partitions.data.networks import Networks
from numpyro_partitions.data.records import Records, encode_records
from numpyro_partitions.data.table import read_table, write_table

__all__ = ["Networks", "Records", "encode_records", "read_table", "write_table"]
