"""A filter's memory inside its routine's arrays, where an update costs little more than its machine code."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...engine.compiler import Binding, Job


def as_fields(memory: dict[str, Any]) -> dict[str, Any]:
    """Return a memory as a routine keeps it."""
    time, inputs = memory["time"], memory["inputs"]
    known = {"time": math.nan if time is None else time, "inputs": 0 if inputs is None else inputs}
    return memory | known | {"begun": inputs is not None}


def as_memory(job: Job, binding: Binding, earlier: dict[str, Any]) -> dict[str, Any]:
    """Return an earlier memory with what a routine has kept since."""
    kept = (name for name, field in job.routine.listing.fields.items() if field.role == "kept" and name in earlier)
    return earlier | {name: _like(name, binding, earlier[name]) for name in kept}


def _like(name: str, binding: Binding, earlier: Any) -> Any:
    values = binding.arrays[name]
    if name == "inputs":
        return values.copy() if binding.arrays["begun"].item() else None
    if name == "time":
        return None if math.isnan(values.item()) else values.item()
    if isinstance(earlier, np.ndarray):
        return values.reshape(earlier.shape).copy()
    return int(values[0]) if isinstance(earlier, int) else values.item()


class Live:
    """Takes the rows that come as plain numbers and raise no doubt. All others are left to `Recursion.take`."""

    def __init__(
        self,
        job: Job,
        memory: dict[str, Any],
        caller: Callable[[Binding], Callable[[], int]],
        states: Sequence[str],
        sensors: Sequence[str],
        inputs: Sequence[str],
    ) -> None:
        self._job, self._binding, self._earlier, self._ahead = job, job.bound(), memory, False
        self._call, arrays = caller(self._binding), self._binding.arrays
        self.mean = arrays["mean"][: len(states)]
        self._now: Any = arrays["now"].data
        self._put_readings = _writer(arrays["readings"], sensors)
        self._put_inputs = _writer(arrays["new inputs"], inputs)

    def take(self, time: Any, readings: Any, inputs: Any) -> bool:
        """Take a row if it can, and tell whether it did."""
        if not isinstance(time, float) and type(time) is not int:
            return False
        try:
            self._now[0] = time
            self._put_readings(readings)
            self._put_inputs(inputs)
        except (struct.error, TypeError, ValueError, OverflowError):
            return False
        # Ctrl-C may come after the routine has kept the row.
        was_ahead, self._ahead = self._ahead, True
        if self._call():
            self._ahead = was_ahead
            return False
        return True

    def recall(self, name: str) -> Any:
        """Return one entry of the memory, which the routine keeps."""
        return _like(name, self._binding, self._earlier[name]) if self._ahead else self._earlier[name]

    def memory(self) -> dict[str, Any]:
        """Return the whole memory."""
        if self._ahead:
            self._earlier, self._ahead = as_memory(self._job, self._binding, self._earlier), False
        return self._earlier


def _writer(array: Any, names: Sequence[str]) -> Callable[[Any], None]:
    """Return a function that writes values, given in order or by name, and raises if they are not plainly right."""
    pack, buffer, blanks = struct.Struct(f"{len(names)}d").pack_into, memoryview(array), dict.fromkeys(names, math.nan)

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
