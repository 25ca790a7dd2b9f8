"""A Parquet file as a frame, if it is within the limits."""

from typing import IO, TYPE_CHECKING

import pandas as pd

from numpyro_partitions._src.base.checks import import_extra
from numpyro_partitions._src.tables import limits

if TYPE_CHECKING:
    from pyarrow.parquet import FileMetaData


def parquet_frame(file: IO[bytes]) -> pd.DataFrame:
    """The columns with their own types. An index that has a name becomes a column."""
    arrow = import_extra("pyarrow", "tables")
    parquet = import_extra("pyarrow.parquet", "tables")
    try:
        metadata = parquet.read_metadata(file)
        _check_stated_size(metadata)
        _check_text(file, metadata)
        table = pd.read_parquet(file, dtype_backend="numpy_nullable")
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"it is not a sound Parquet file ({error}). Write it again.") from None
    arrow.default_memory_pool().release_unused()  # or the buffers of the reading stay with us
    return table.reset_index(drop=not any(table.index.names))


def _check_stated_size(metadata: "FileMetaData") -> None:
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    chunks = [group.column(number) for group in groups for number in range(group.num_columns)]
    limits.CELLS.check(sum(chunk.num_values for chunk in chunks))
    limits.BYTES.check(sum(chunk.total_uncompressed_size for chunk in chunks))


def _check_text(file: IO[bytes], metadata: "FileMetaData") -> None:
    """Measure the text without expanding it. Parquet stores a repeated value only once."""
    from pyarrow import compute, parquet, types

    names = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
    if not names:
        return
    size = 0
    reader = parquet.ParquetFile(file, read_dictionary=names)
    for batch in reader.iter_batches(columns=names):
        for column in batch.columns:
            if types.is_dictionary(column.type):
                lengths = compute.binary_length(column.dictionary).take(column.indices)
                limits.CELL_LENGTH.check(compute.max(lengths).as_py() or 0, "a cell")
                size += compute.sum(lengths).as_py() or 0
        limits.BYTES.check(size)
