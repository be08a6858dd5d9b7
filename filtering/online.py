"""Updates, one reading at a time, at the cost of little more than their machine code."""

from __future__ import annotations

import functools
import math
import struct
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..engine import checks
from ..engine.checks import Array
from ..engine.errors import warn
from ..engine.findings import kind_of
from .findings import INACCURATE, SUMMARIES, Doubt
from .recursion import Pass, Recursion
from .rows import by_name
from .run import Run
from .state import FilterState

# So many warnings of a kind name their time. Later ones are alike, or Python would remember and print each of them.
_WORDED_IN_FULL = 10
_COUNTED = sum(kind.bit for kind in Doubt if kind.bit >= Doubt.SLIDING.bit)


class Online:
    """A run that takes one sample in each call."""

    def __init__(self, recursion: Recursion, state: FilterState) -> None:
        self.run = Run(recursion, state)
        self.run.await_samples()
        self._recursion = recursion
        self._now: Any = self.run.samples.now.data
        self._flags = self.run.track.flags.data
        self._put_readings = _writer(self.run.samples.readings, recursion.sensors.names)
        self._put_inputs = _writer(self.run.samples.new_inputs, recursion.model.inputs)
        self._mean = self.run.track.mean[0, : len(recursion.given.model.states)]
        self._told = Counter(kind_of(warning) for warning in recursion.warnings(state))
        self._familiar = 0  # the flags of the doubts that need no more wording

    def update(self, time: Any, readings: Any, inputs: Any) -> Array:
        """Take a row, and return the mean."""
        try:
            self._now[0] = time if isinstance(time, float) else checks.number("time", time)
            self._put_readings(readings)
            self._put_inputs(inputs)
        except (struct.error, TypeError, ValueError, OverflowError):
            self._put_checked(time, readings, inputs)
        if status := self.run.call():
            self._put_checked(time, readings, inputs)
            self.run.finish(status)
            self._tell_news()
        if self._flags[0]:
            self._tell(int(self._flags[0]))
        return self._mean.copy()

    def _put_checked(self, time: Any, readings: Any, inputs: Any) -> None:
        """Write values of any form that users may give, or say what is wrong with them."""
        samples = self.run.samples
        samples.new_inputs[0] = by_name("inputs", inputs, self._recursion.model.inputs)
        samples.readings[0] = by_name("readings", readings, self._recursion.sensors.names)
        samples.now[0] = checks.number("time", time)

    def _tell_news(self) -> None:
        """Give each kind of warning about the whole run once."""
        news = [each for each in self._recursion.warnings(self.run.state()) if not self._told[kind_of(each)]]
        self._told.update(map(kind_of, news))
        warn(news)

    def _tell(self, flags: int) -> None:
        run = self.run
        if flags & _COUNTED & ~self._familiar:
            self._familiar |= flags & _COUNTED
            self._tell_news()
        if flags & Doubt.BENT.bit & ~self._familiar:
            self._familiar |= Doubt.BENT.bit
            warn(
                [
                    Doubt.BENT(
                        when=f"from time {run.kept.time:.12g} on", check="A run over a log would measure the error"
                    )
                ]
            )
        flags &= ~Doubt.BENT.bit
        if flags & ~self._familiar:
            findings = self._recursion.incidents(Pass(run.state(), run.rows, run.track))
            self._told.update(map(kind_of, findings))
            self._familiar |= sum(kind.bit for kind in Doubt if self._told[kind] >= _WORDED_IN_FULL)
            warn(findings)
        elif flags & ~_COUNTED:
            warn(_repeats(flags & ~_COUNTED, self._recursion.sensors.names, run.track.sensor_flags.tobytes()))


@functools.lru_cache(maxsize=64)
def _repeats(flags: int, names: tuple[str, ...], sensor_flags: bytes) -> list[str]:
    """Return the warnings for doubts that have been worded often enough."""
    warnings: list[str] = []
    for kind in Doubt.raised(flags):
        places = [f" of sensor {name!r}" for name, has in zip(names, kind.among(np.frombuffer(sensor_flags))) if has]
        summary = SUMMARIES.get(kind, INACCURATE)
        warnings += [kind.worded(f"In this update{place}, as in earlier ones, {summary}.") for place in places or [""]]
    return warnings


def _writer(array: Array, names: Sequence[str]) -> Callable[[Any], None]:
    """Return a function that writes values, given in order or by name, and raises if they are not plainly right."""
    pack = struct.Struct(f"{len(names)}d").pack_into
    buffer = array.reshape(-1).data
    blanks = dict.fromkeys(names, math.nan)

    def write(values: Any) -> None:
        kind = type(values)
        if kind is list or kind is tuple:
            pack(buffer, 0, *values)
        elif kind is np.ndarray:
            pack(buffer, 0, *values.tolist())
        elif values is None:
            pack(buffer, 0, *blanks.values())
        elif isinstance(values, float):
            pack(buffer, 0, values)
        else:
            # An unknown name makes one value too many.
            pack(buffer, 0, *{**blanks, **values}.values())

    return write
