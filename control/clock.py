"""Where a call's time falls among the periods of a design."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..engine.compiler import Record, Value, entry
from ..engine.compiler.formula import ca

# A call may come this share of a period early, as clocks and sums of floats do.
_SLACK = 0.01


class Lookahead(NamedTuple):
    """A plan's number of periods and its length, and whether it is `final`, which means that it ends at the horizon."""

    periods: Value
    length: Value
    final: Value


class PeriodClock(Record):
    """A design's first and last time and its periods. The rules take symbols, or numbers with NumPy as `library`."""

    first: Value = entry()
    last: Value = entry()
    period: Value = entry()
    periods: Value = entry()
    endless: Value = entry()

    def covers(self, t: Value) -> Value:
        """Tell whether the design holds at a time."""
        return self.endless + (t >= self.first - self.period / 2) * (t <= self.last + self.period / 2) > 0

    def period_at(self, t: Value, library: Any = ca) -> Value:
        """Return the design's period at a time, or its nearest."""
        period = library.floor((t - self.first) / self.period + _SLACK)
        return library.fmax(library.fmin(period, self.periods - 1), 0)

    def periods_between(self, start: Value, end: Value, library: Any = ca) -> Value:
        """Return the whole number of periods that is nearest to a span of time."""
        return library.floor((end - start) / self.period + 1 / 2)

    def row_at(self, t: Value, library: Any = ca) -> Value:
        """Return the row of a table that has one for each period, and then one for the operating point."""
        row = self.periods_between(self.first, t, library)
        return _where(library, (row >= 0) * (row <= self.periods) * (1 - self.endless), row, self.periods)

    def lookahead(self, t: Value, ahead: int, library: Any = ca) -> Lookahead:
        """Return a plan of so many periods `ahead`, or up to the horizon. Planning goes on past that."""
        remaining = library.ceil((self.last - t) / self.period - _SLACK)
        final = (remaining > 0) * (remaining <= ahead) * (1 - self.endless)
        length = _where(library, final, self.last - t, ahead * self.period)
        return Lookahead(_where(library, final, remaining, ahead), length, final)


def _where(library: Any, condition: Value, yes: Value, no: Value) -> Value:
    return (np.where if library is np else ca.if_else)(condition, yes, no)
