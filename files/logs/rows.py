"""What the order of a log's rows says: that it runs backwards, or starts again."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ...engine.checks import Array
from ...engine.errors import listing

if TYPE_CHECKING:
    import pandas

RUN = "run"


def newest_first(times: Array) -> bool:
    """Tell whether a log runs backwards."""
    return bool(times[0] > times[-1] and (times[1:] <= times[:-1]).all())


def run_starts(times: Array) -> Array:
    """Return the rows at which time falls back so far that at least two rows lie among at least two earlier ones."""
    if np.count_nonzero(times[1:] < times[:-1]) > np.count_nonzero(times[1:] > times[:-1]):
        times = -times
    falls = np.flatnonzero(times[1:] < times[:-1]) + 1
    falls = falls[(falls > 1) & (falls + 1 < len(times))]
    following = times[falls + 1]
    lowest = np.minimum.accumulate(times)[falls - 1] if falls.size else times[:0]
    last = times[np.append(falls[1:], len(times))[: len(falls)] - 1]
    among_earlier = (times[falls] <= times[falls - 2]) & (times[falls] <= following) & (following <= times[falls - 1])
    return falls[among_earlier & (last >= lowest)]


def restart_warnings(log: pandas.DataFrame, lines: Array) -> Iterator[str]:
    """Yield a warning if time starts again, with the column that tells the runs apart if there is one."""
    if not (starts := run_starts(log.index.to_numpy())).size:
        return
    changes = (
        (name, np.flatnonzero(cells[1:] != cells[:-1]) + 1)
        for name, column in log.items()
        for cells in [column.to_numpy()]
    )
    group = next((name for name, rows in changes if np.array_equal(rows, starts)), RUN)
    yield (
        f"time starts again on {'the lines' if starts[1:].size else 'line'} {listing(lines[starts].tolist(), 6)}, and "
        f"the rows were sorted together. If these are separate runs, give --group {group!r} to fit or validate them "
        "apart, or save each in a file of its own."
    )
