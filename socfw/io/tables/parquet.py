"""A Parquet file as a DataFrame, through the optional pyarrow."""

import io

import pandas as pd

from ...errors import SocfwError
from .. import files
from . import limits


def read(content: bytes, name: str) -> pd.DataFrame:
    """Columns of lists or records are left out."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise SocfwError(
            f"{name} is a Parquet file, which needs the extra 'parquet'. Install it with: pip install pyarrow"
        ) from None
    try:
        about = pyarrow.parquet.read_metadata(io.BytesIO(content))
        limits.check_count(name, about.num_rows, about.num_columns)
        if sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)) > limits.WORKBOOK_BYTES:
            raise files.too_large(name, limits.WORKBOOK_BYTES, "unpacks to")
        flat = [field.name for field in about.schema.to_arrow_schema() if not pyarrow.types.is_nested(field.type)]
        # As a dictionary, a text that a million rows share is held once.
        table = pyarrow.parquet.ParquetFile(io.BytesIO(content), read_dictionary=flat).read(flat, use_threads=False)
        return table.to_pandas(use_threads=False)
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise SocfwError(f"{name} is a damaged or truncated Parquet file ({error}). Download it again.") from None
