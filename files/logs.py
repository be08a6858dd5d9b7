"""Read a log."""

import io

import numpy as np
import pandas

from ..sde import InputError
from ..sde.storage import PathLike, read_bytes


def read_log(path: PathLike) -> pandas.DataFrame:
    """Read a comma-separated log whose first column is the time."""
    try:
        log = pandas.read_csv(io.BytesIO(read_bytes(path, 2**30)), index_col=0)
        log.index = pandas.Index(np.asarray(log.index, dtype=float), name="time")
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return log.sort_index(kind="stable")
