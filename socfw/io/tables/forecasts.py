"""A file of forecasts: the issue time, the target time, and a value for each noise."""

import pandas as pd

from ...errors import SocfwError
from ..files import Source
from . import cells, dates
from .table import Table
from .times import zoned


def read_forecasts(path: Source) -> pd.DataFrame:
    """The two columns of times come first, in the file's order. `Forecast` tells them apart.

    Times that show their offset from UTC keep it.
    """
    table = Table(cells.load(path, encoding=None, separator=None, decimal=None, sheet=None), [], None)
    timed, valued = ([c for c, kind in enumerate(table.kinds) if kind == wanted] for wanted in ("date", "number"))
    if len(timed) != 2:
        raise SocfwError(
            f"{table.cells.name} must have two columns of dates, the issue time and the target time, and then the "
            f"values. It has {len(timed)}. Write times as 2024-03-01 18:00."
        )
    times = {table.label(c): _times(table, c) for c in timed}
    return pd.DataFrame(times | {table.label(c): table.values(c) for c in valued})


def _times(table: Table, column: int) -> pd.DatetimeIndex:
    found = zoned(table, column, *dates.parse_column(table.body[column], None, table.where)[:2], None)
    return pd.DatetimeIndex(found.key, tz="UTC").tz_convert(found.zone) if found.zone else pd.DatetimeIndex(found.local)
