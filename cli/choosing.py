"""Choose a filter for the user: the simplest one that the evidence does not speak against."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import files, filtering
from ..engine.errors import AccuracyWarning, NumericalError
from ..engine.findings import kind_of
from ..filtering.findings import Doubt
from ..filtering.kalman.recursion import is_kalman_exact
from ..filtering.sensors import SensorBank
from ..sde.model import model_arguments
from .loading import make_filter

# A simulated log has so many rows. Unless their period is given, this many make a time scale of the model.
_ROWS, _ROWS_IN_A_TIME_SCALE = 100, 5
_NAMES = {"ekf": "extended", "ukf": "unscented"}
_FAULTS = {Doubt.LOST: "loses track"}


class Choice(NamedTuple):
    """A filter's name, as for --method, and why it was chosen, as a sentence."""

    method: str
    reason: str


def choose_filter(
    study: files.Study,
    log: Any = None,
    *,
    period: float | None = None,
    inputs: Any = None,
    options: Mapping[str, object] | None = None,
    otherwise: str = "mixture",
) -> Choice:
    """Return the extended filter, or the unscented one, if it passes its checks on a log. `otherwise` is for the rest.

    The log may be a dict of experiments, of which the longest counts. Without one, a log is simulated with rows a
    `period` apart, under the `inputs`. The `options` are as for `make_filter`.
    """
    bank = SensorBank.of(study.model, study.sensors)
    if bank.others:
        return Choice("particle", f"Sensor {bank.names[bank.others[0]]!r} has errors that are not Gaussian.")
    if (options or {}).get("accuracy") == "path":
        return Choice("particle", "Only particles follow paths, as --accuracy asks.")
    if is_kalman_exact(study.model.dynamics, bank):
        return Choice("ekf", "The model and its sensors are linear, so the Kalman filter is exact.")
    place = "a simulated log" if log is None else "the log"
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        try:
            log = _simulated(study, period, inputs) if log is None else log
        except NumericalError:
            return Choice("ukf", "The model blows up in a simulation, so no filter could be tried on it.")
        longest = max(log.values(), key=len) if isinstance(log, dict) else log
        faults = []
        for method, name in _NAMES.items():
            fault = _fault(make_filter(method, study, options or {}), longest)
            faults.append(f"the {name} filter {fault or 'passes its checks of one Gaussian'}")
            if not fault:
                return Choice(method, f"On {place}, {', but '.join(faults)}.")
    return Choice(otherwise, f"On {place}, {' and '.join(faults)}.")


def _fault(filter: filtering.Filter, log: Any) -> str | None:
    """Return what shows that one Gaussian will not do, if anything does."""
    try:
        kinds = set(map(kind_of, filter.run(log).warnings))
    except NumericalError:
        return "breaks down"
    return next((fault for kind, fault in _FAULTS.items() if kind in kinds), None)


def _simulated(study: files.Study, period: float | None, inputs: Any) -> Any:
    """The seed is fixed, so that every command makes the same choice. The log ends by the cost's horizon."""
    model = study.model
    start = study.prior.start
    if start is None:
        start = 0.0 if inputs is None else float(inputs.index[0])
    mean, _ = study.prior.traced(model).moments(model)
    rate = float(model.dynamics.rate(*model_arguments(model, start, mean, None)))
    elapsed = np.arange(_ROWS) * (period or 1 / (_ROWS_IN_A_TIME_SCALE * rate or 1))
    if period and study.cost:
        elapsed = elapsed[elapsed <= study.cost.horizon]
    return filtering.simulate_log(model, study.sensors, study.prior, start + elapsed, inputs=inputs, seed=0)
