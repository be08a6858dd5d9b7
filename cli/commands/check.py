"""itokit check"""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas

from ... import files, sde
from ...engine.checks import Array
from ...engine.errors import listing, warn
from ...filtering import Filter
from ...filtering.estimation.held_inputs import before_fit
from ...filtering.estimation.records import records_of
from ...filtering.integrals import Setup, with_integrals
from ...filtering.kalman.recursion import gaussian_twin
from ...filtering.prior import TracedPrior
from ...filtering.readings import stale_warnings
from ...filtering.rows import log_samples
from ...filtering.sensors import SensorBank
from ...sde.model import bounds_of, model_arguments
from ...sde.simulation.planning import noise_structure
from ...sde.timeline import find_column, log_column, log_inputs, log_times, logged_params, own_name
from ..loading import load_experiments, load_study
from ..outcome import Outcome, Table

_NOISE = {
    "none": "the model is an ordinary differential equation",
    "additive": "it does not depend on the state, so no Levy areas are needed",
    "scalar": "there is one source, so no Levy areas are needed",
    "commutative": "the sources' effects commute, so no Levy areas are needed",
    "non-commutative": "the order of the sources' kicks matters, so Levy areas are drawn",
}


def run(arguments: Namespace) -> Outcome:
    """Explain the model at its prior's mean, and match it with the log if there is one."""
    study, facts, tables = load_study(arguments), {}, []
    logs = load_experiments(arguments, [arguments.log]) if arguments.log else {}
    parts = list(logs.values()) if isinstance(logs, dict) else [logs]
    log = parts[0] if parts else None
    if log is not None:
        tables.append(_columns(study, pandas.concat(parts)))
        study = study.with_params(**logged_params(study.model, log))
    warn(f"The parameter {name!r} comes from a log, so 1 stands in for it here." for name in study.model.unset)
    study = study.with_params(**dict.fromkeys(study.model.unset, 1.0))
    model = study.model
    prior = TracedPrior.of(model, study.prior)
    mean, cov = prior.moments(model)
    mean, start, u = model.space.project(mean), study.prior.start or 0.0, np.zeros(len(model.inputs))
    bank = SensorBank.of(model, study.sensors) if study.sensors else None
    if bank:
        bank.require_noise(model_arguments(model, start, mean, u))
    if log is not None:
        times = log_times(log)
        setup = with_integrals(Setup(model, bank, prior)) if bank else None
        inputs = log_samples(*setup[:2], log).new_inputs if setup else log_inputs(model, log, times)
        start, u = times[0] if study.prior.start is None else start, inputs[0]
        warn(_about_the_readings(setup, logs, parts) if setup and times[0] >= start else [])
        log = pandas.DataFrame(inputs, times, list(model.columns.values())).rename_axis(log.index.name)
        if times[0] < start:
            raise sde.InputError(
                f"The log begins at {times[0]:.12g}, before the model's start, {start:.12g}. Move or drop 'start'."
            )
        gaps = np.diff(np.unique(times))
        facts = {"rows": len(log), "time_column": str(log.index.name), "first_time": times[0], "last_time": times[-1]}
        facts |= {"usual_gap": float(np.median(gaps)), "longest_gap": float(gaps.max())} if len(gaps) else {}
        facts |= {"experiments": len(logs), "rows": sum(map(len, parts))} if isinstance(logs, dict) else {}

    point = model_arguments(model, start, mean, u)
    drift, rate = model.drift(start, mean, u), float(model.dynamics.rate(*point))
    span = 10 / rate if rate else study.cost.horizon if study.cost and study.cost.horizon < np.inf else 1.0
    step = _suggested_step(study, start, span, log)
    if rate and not 1e-6 < (gap := facts.get("usual_gap", 1 / rate)) * rate < 1e3:
        warn([f"Rows are {gap:.3g} apart, but the model's time scale is {1 / rate:.3g}. Is the unit the same?"])
    kind = noise_structure(model)
    summary = {
        "states": len(mean),
        "noises": len(model.noises),
        "noise": kind,
        "time_scale": 1 / rate if rate else None,
    }
    noise = np.linalg.norm(model.diffusion(start, mean, u), axis=1)
    states = zip(model.states, *np.array([mean, np.sqrt(np.diag(cov)), drift, noise]).tolist())
    modes = _modes(model.dynamics.eigenvalues(*point)[0])
    params = [(name, value, _source(study, name)) for name, value in model.params.items()]
    described = [
        Table(f"The noise is {kind}: {_NOISE[kind]}", (), [("sources", listing(model.noises) or "none")]),
        Table("States at the start", ("state", "mean", "sd", "drift", "noise"), list(states)),
        Table("Modes of the drift there", ("time scale", "behaviour", "period"), modes),
    ]
    if model.inputs:
        described.append(Table("Inputs", ("name", "set by", "min", "max"), _inputs(model)))
    if params:
        described.append(Table("Parameters", ("name", "value", "to be fitted"), params))
    return Outcome(f"Checked: {model.name}", summary | {"suggested_step": step} | facts, tables=described + tables)


def _about_the_readings(setup: Setup, logs: Any, parts: list[pandas.DataFrame]) -> list[str]:
    """Return the warnings about stale columns, and about smooth inputs that are held."""
    model, bank, prior = setup
    if any(np.isnan(log_samples(model, bank, log).readings).all() for log in parts):
        return []
    records = records_of(Filter(gaussian_twin(model, bank, prior)), logs)
    longest = max(records, key=lambda record: len(record.rows.times))
    return [*stale_warnings(bank, np.vstack([record.rows.readings for record in records])), *before_fit(longest)]


def _source(study: files.Study, name: str) -> str | bool:
    if name in study.model.param_columns:
        return f"no, from the column {study.model.param_columns[name]}"
    return "for each experiment" if name in study.each else name in study.free


def _inputs(model: sde.Model) -> list[tuple[Any, ...]]:
    ends = [[end if np.isfinite(end) else None for end in pair] for pair in bounds_of(model, model.inputs).T.tolist()]
    setters = ["a forecast" if name in model.known else "a controller or a log" for name in model.inputs]
    return [(name, setter, *pair) for name, setter, pair in zip(model.inputs, setters, ends)]


def _suggested_step(study: files.Study, start: float, span: float, log: Any) -> float | None:
    try:
        return sde.simulate(study.model, study.prior, [start, start + span], inputs=log, paths=8, seed=0).step
    except sde.NumericalError as error:
        warn([f"A trial run failed, so no step is suggested. {error}"])
        return None


def _modes(eigenvalues: Array) -> list[tuple[Any, ...]]:
    rows = []
    for value in sorted(eigenvalues[np.imag(eigenvalues) >= 0].tolist(), key=abs, reverse=True):
        trend = "neutral" if abs(value.real) <= 1e-9 * abs(value) else "decays" if value.real < 0 else "grows"
        rows.append((1 / abs(value) if value else None, trend, 2 * np.pi / value.imag if value.imag else None))
    return rows


def _columns(study: files.Study, log: Any) -> Table:
    """Say what each column is for. All that are missing or unreadable are reported together."""
    wanted = [("input", name, column) for name, column in study.model.columns.items()]
    wanted += [("parameter", name, column) for name, column in study.model.param_columns.items()]
    wanted += [("sensor", sensor.name, sensor.column or sensor.name) for sensor in study.sensors]
    rows, problems = [], []
    for role, name, column in wanted:
        try:
            values = log_column(log, column, role)
        except sde.InputError as error:
            problems.append(str(error))
            continue
        given = values[~np.isnan(values)].tolist()
        warn([] if given else [f"The column of the {role} {name!r} is blank throughout."])
        label = find_column(log.columns, own_name(log, column), role)
        ends = min(given, default=None), max(given, default=None)
        rows.append((label, f"{role} {name}", len(given), len(values) - len(given), *ends))
    if problems:
        raise sde.InputError(" ".join(problems))
    used = [row[0] for row in rows]
    rows += [(label, "not used", None, None, None, None) for label in log.columns if label not in used]
    return Table("Columns of the log", ("column", "read as", "values", "blanks", "least", "greatest"), rows)
