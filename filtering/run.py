"""A filter's state inside the arrays of its routine, and the calls that take it through rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..engine.checks import Array
from ..engine.compiler import Binding, Job, Layout, Status
from ..engine.errors import InputError
from ..engine.progress import Progress
from ..sde import Model
from .findings import Refusal
from .intake import Refused
from .rows import LogRows, Samples, Track
from .sensors import SensorBank
from .state import FilterState
from .step import Agenda, Request


class Layouts:
    """The layouts of one filter's records."""

    def __init__(self, state: type[FilterState], sizes: dict[str, int]) -> None:
        self.state = state.layout(sizes)
        self.samples = Samples.layout(sizes)
        self.rows = LogRows.layout(sizes)
        self.track = Track.layout(sizes)


class Host(Protocol):
    """What a run needs of its kind of filter. `Recursion` explains each."""

    model: Model
    sensors: SensorBank
    layouts: Layouts

    def job(self, state: Any, smooth: bool) -> Job: ...

    def caller(self, state: Any, binding: Binding, span: float, rows: int) -> Callable[[], int]: ...

    def answer(self, request: Request, run: Run) -> FilterState | None: ...

    def failure(self, status: Status, run: Run) -> Exception: ...


_AGENDA = Agenda.layout()


class Run:
    """Holds a state between calls. `kept` has views of its entries, and `agenda` of what a call is to do.

    It starts with room for one sample, one of the `rows` and one row of the `track`, which is all that an update needs.
    """

    def __init__(self, host: Host, state: FilterState, smooth: bool = False) -> None:
        self.smooth = smooth
        self.smoother: Any = None  # for the host, while it smooths
        self.trials: dict[float, Any] | None = None  # by time, if runs that are alike share their trials
        self._host = host
        self._attached: dict[str, Array] = {}
        self._job = host.job(state, smooth)
        self.binding = self._job.bound()
        self.samples = host.layouts.samples.arrays(self.binding.arrays, 1)
        self.rows = host.layouts.rows.arrays(self.binding.arrays, 1)
        self.track = host.layouts.track.arrays(self.binding.arrays, 1)
        self._look_at(state)

    def _look_at(self, state: FilterState) -> None:
        self._earlier = state
        self.kept: Any = self._host.layouts.state.arrays(self.binding.arrays)
        self.agenda = _AGENDA.arrays(self.binding.arrays)
        self.call = self._host.caller(state, self.binding, 0, 1)

    def state(self) -> Any:
        """Return a copy of the state after the rows so far."""
        entries = self._host.layouts.state.entries
        return self._earlier.replace(
            **{name: _copied(getattr(self.kept, name), entries[name].kind) for name in entries}
        )

    @property
    def pending(self) -> slice:
        """The rows that the call has yet to take."""
        return slice(int(self.agenda.done), int(self.agenda.last))

    def take_in(self, samples: Samples) -> LogRows:
        """Return the rows of a log's samples, and note in the state what later rows depend on."""
        self.samples = samples
        self.rows = _empty(self._host.layouts.rows, len(samples.now))
        self._point(self.samples, self.rows)
        self._set_agenda(len(samples.now), 0, 0)
        self.finish(self.binding.call())
        return self.rows

    def follow(self, rows: LogRows) -> Track:
        """Make these the rows to take, and return the track that `take_all` will fill."""
        self.rows = rows
        self.track = _empty(self._host.layouts.track, len(rows.times))
        self._point(self.rows, self.track)
        return self.track

    def attach(self, name: str, values: Array) -> None:
        """Let an array be a field of the step's own that has a record for each row."""
        self._attached[name] = values
        self.binding.point(name, values)

    def take_all(self, size: int, tick: Progress, after: Callable[[], None] | None = None) -> None:
        """Take the rows, so many at a time, and do something `after` each part."""
        for first in range(0, len(self.rows.times), size):
            last = min(first + size, len(self.rows.times))
            self._set_agenda(0, first, last)
            self.finish(self._suited_call())
            if after:
                after()
            tick(last - first)

    def take_row(self, row: LogRows) -> None:
        """Take one row, in the room for it."""
        for room, value in zip(self.rows, row):
            room[0] = value
        self._set_agenda(0, 0, 1)
        self.finish(self.call())

    def await_samples(self) -> None:
        """Let each `call` from now on take the one sample that `samples` holds."""
        self._set_agenda(1, 0, 1)

    def finish(self, status: int) -> None:
        """See a call through that has ended with this status: answer its requests, or raise the error that it met."""
        before = None
        try:
            while status == Status.NEEDS_CHECK:
                request = Request(int(self.agenda.request))
                if state := self._host.answer(request, self):
                    before = before or self.state()
                    self._load(state)
                self.agenda.answered[...] = request
                status = self._suited_call()
            if status in (Status.BAD_TIME, Status.BAD_VALUE):
                raise self._refusal()
            if status:
                raise self._host.failure(Status(status), self)
        except BaseException:
            if before:
                self._load(before)
            self.agenda.answered[...] = 0
            raise

    def _suited_call(self) -> int:
        part = self.pending
        span = self.rows.times.item(part.stop - 1) - self.rows.starts.item(part.start)
        return self._host.caller(self._earlier, self.binding, span, part.stop - part.start)()

    def _load(self, state: FilterState) -> None:
        """Go on from another state, which may need another routine."""
        job = self._host.job(state, self.smooth)
        if job.routine is self._job.routine:
            self.binding.fill(job.first_values)
        else:
            self.binding = job.bound()
            self.binding.fill(self.agenda.named())
            self._point(self.samples, self.rows, self.track)
            for name, values in self._attached.items():
                self.binding.point(name, values)
        self._job = job
        self._look_at(state)

    def _point(self, *records: Samples | LogRows | Track) -> None:
        for record in records:
            for name, values in record.named().items():
                self.binding.point(name, values)

    def _set_agenda(self, samples: int, done: int, last: int) -> None:
        self.agenda.samples[...], self.agenda.done[...], self.agenda.last[...] = samples, done, last

    def _refusal(self) -> InputError:
        flags, row, sensor = map(int, Refused.layout().arrays(self.binding.arrays))
        (kind,) = Refusal.raised(flags)
        message = kind(
            time=self.samples.now[row],
            start=self.rows.starts[row],
            name=self._host.sensors.names[sensor],
            reading=self.samples.readings[row, sensor],
            inputs=list(self._host.model.inputs),
        )
        return InputError(str(message))


def _empty(layout: Layout[Any], rows: int) -> Any:
    return layout.each(lambda name: np.empty((rows, *layout.shapes[name])))


def _copied(values: Array, kind: str) -> Array | float:
    return values.copy() if values.ndim else int(values) if kind == "whole" else float(values)
