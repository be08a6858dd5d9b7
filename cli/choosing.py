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
from ..filtering.rows import log_samples
from ..filtering.sensors import SensorBank
from ..sde.model import model_arguments
from ..sde.timeline import logged_params
from .loading import make_filter

# A simulated log has so many rows. Unless their period is given, this many make a time scale of the model.
_ROWS, _ROWS_IN_A_TIME_SCALE = 100, 5
_NEGLIGIBLE_BEND = 0.05
# Beyond so many rows, particles are slow.
LONG_LOG = 2000
_NAMES = {"ekf": "extended", "ukf": "unscented"}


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
        verdicts = []
        for method, name in _NAMES.items():
            kept, verdict = _tried(make_filter(method, study, options or {}), longest)
            verdicts.append(f"the {name} filter {verdict}")
            if kept:
                return Choice(method, f"On {place}, {', but '.join(verdicts)}.")
    return Choice(otherwise, f"On {place}, {' and '.join(verdicts)}.")


def choose_for_one_run(study: files.Study, log: Any, options: Mapping[str, object]) -> Choice:
    """Return the extended filter if it barely bends on the log. Otherwise particles are worth it, on a short log."""
    bank = SensorBank.of(study.model, study.sensors)
    settled = bank.others or options.get("accuracy") == "path" or is_kalman_exact(study.model.dynamics, bank)
    if settled or len(log) > LONG_LOG:
        return choose_filter(study, log, options=options, otherwise="particle")
    recursion = make_filter("ekf", study, options).recursion.varied(logged_params(study.model, log))
    try:
        track = recursion.take(recursion.first_state(), log_samples(recursion.model, recursion.sensors, log)).track
    except NumericalError:
        return Choice("particle", "On the log, the extended filter breaks down.")
    bend = track.bends.max()
    evidence = f"On the log, the model bends by up to {bend:.2g} sd across one Gaussian"
    if bend > _NEGLIGIBLE_BEND:
        return Choice("particle", f"{evidence}, so particles are more exact.")
    return Choice("ekf", f"{evidence}, which is negligible.")


def _tried(filter: filtering.Filter, log: Any) -> tuple[bool, str]:
    """Tell whether to keep a filter, and what it does on the log. A fault of the model is no reason for another."""
    try:
        kinds = set(map(kind_of, filter.run(log).warnings))
    except NumericalError:
        return False, "breaks down"
    if Doubt.NOT_GAUSSIAN in kinds:
        return False, "is too far from the mixture filter"
    if kinds & {Doubt.BENT, Doubt.LOST}:
        return True, "is in doubt, but nothing shows that a mixture of Gaussians does better"
    return True, "passes its check that one Gaussian will do"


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
