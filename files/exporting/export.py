"""Write a filter and a controller as C, with a self-test."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...control import Controller
from ...engine import checks
from ...engine.compiler import Job
from ...engine.errors import AccuracyWarning, InputError, listing, warn
from ...engine.storage import PathLike, make_folder, read_bytes, replacing, require_writable
from ...filtering import Filter, Prior
from ...filtering.prior import TracedPrior
from ...sde import Model
from ...sde.invariants import conserved_totals
from ...sde.model import parameter_values, require_model, require_values
from ...sde.timeline import logged_params
from .library import Library
from .names import checked_prefix
from .parts import table
from .replay import Replay, controller_run, filter_run, logged_rows, simulated_rows

if TYPE_CHECKING:
    import pandas

_FILTERS = {"ekf": "An extended Kalman filter", "ukf": "An unscented Kalman filter", "particle": "A particle filter"}
_REFUSED = {
    "mixture": "it splits and merges its Gaussians in Python",
    "enkf": "its update is in Python",
    "guided": "the work of its look ahead has no stated bound",
    "mppi": "it weighs its rollouts in Python",
}
_RESULTS = {"update": "filter's estimate", "call": "controller's input"}
_MARK, _LARGEST_FILE = b"/* Written by itokit ", 2**28


@dataclass(frozen=True, kw_only=True)
class Exported:
    """What `export` wrote.

    Attributes
    ----------
    header, source, selftest : pathlib.Path
    state_bytes : int
        The size of one state in RAM.
    table_bytes : int
        The size of the constant tables. The code's own size depends on the compiler.
    warnings : tuple of str
        Where the C code will differ from Python, and the controller's own warnings.
    """

    header: Path
    source: Path
    selftest: Path
    state_bytes: int
    table_bytes: int
    warnings: tuple[str, ...]


def export(
    folder: PathLike,
    filter: Filter | None = None,
    controller: Controller | None = None,
    *,
    float32: bool = False,
    prefix: str = "itokit",
    log: pandas.DataFrame | None = None,
    period: float | None = None,
    model: Model | None = None,
    prior: Prior | None = None,
) -> Exported:
    """Write a filter, a controller or both as plain C99, with a self-test that compares them with Python.

    The C code holds the same programs that `Filter.update` and a controller's call run. It starts at the prior, and
    before the controller's first call.

    Parameters
    ----------
    folder : str or path-like
        Gets PREFIX.h, PREFIX.c and PREFIX_selftest.c. Only files of an earlier export are replaced.
    filter : filtering.Filter, optional
        The extended, the unscented or the bootstrap particle filter.
    controller : control.Controller, optional
        From `lqr`, `ilqg`, `gradient`, `dp` or `mpc`.
    float32 : bool
        Compute in single precision. Time, and what depends on it alone, stays double.
    prefix : str
        Starts the name of each file, function and constant.
    log : DataFrame, optional
        The self-test replays up to 2000 of its rows through the filter. By default it has a short simulated log.
    period : float, optional
        The usual time between the rows of that simulated log, for which a particle filter also chooses its steps.
        By default the controller's, or a fifth of the model's time scale.
    model, prior : optional
        Without a filter, the plant on which the self-test's run of the controller is simulated.

    Returns
    -------
    Exported
    """
    prefix, single = checked_prefix(prefix), bool(float32)
    filter, controller = _at_the_start(filter, log), _before_its_first_call(controller)
    model, start = _plant(filter, controller, model, prior)
    if controller:
        _require_within_bounds(controller, model)
    if period is not None and log is not None:
        raise InputError("A log has its own times, so leave out the period.")
    period = checks.positive("period", period) if period is not None else controller and controller.period
    job, replays, inputs = None, {}, None
    # What is doubtful in a made-up run says nothing of the export.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        if controller:
            replays["call"], inputs = controller_run(controller, model, start, single)
        if filter:
            first = float(controller.times[0]) if controller else 0.0
            rows = simulated_rows(filter, period, first, inputs) if log is None else logged_rows(filter, log)
            job = filter.recursion.exported(rows)
            replays["update"] = filter_run(filter, job, rows, single)
    sensors = filter.recursion.sensors.names if filter else ()
    library = Library(prefix, single, model, sensors, job, controller)
    messages = (*_round_off_warnings(replays, single), *_differences(library, filter))
    texts = {
        f"{prefix}.h": library.header([*_summary(filter, job, controller, single), *messages]),
        f"{prefix}.c": library.source(),
        f"{prefix}_selftest.c": _selftest(library, replays, "a simulated run" if log is None else "a log"),
    }
    header, source, selftest = _write(folder, texts)
    sizes = {"state_bytes": library.state_bytes, "table_bytes": library.table_bytes}
    return Exported(header=header, source=source, selftest=selftest, warnings=warn(messages), **sizes)


def _at_the_start(filter: Filter | None, log: pandas.DataFrame | None) -> Filter | None:
    if filter is None:
        if log is not None:
            raise InputError("The log is for the filter's self-test. Give a filter, or leave the log out.")
        return None
    if not isinstance(filter, Filter):
        raise InputError(
            f"filter must be a filter, not {type(filter).__name__}. Call export(folder, filter, controller)."
        )
    if (method := filter.recursion.method) not in _FILTERS:
        raise InputError(f"The filter {method!r} cannot be exported: {_REFUSED[method]}. Use ekf, ukf or particle.")
    if filter.recursion.settings(filter.recursion.first_state()).accuracy == "path":
        raise InputError("With accuracy 'path', the work of a step has no bound. Export with accuracy 'law'.")
    return filter.with_params(**({} if log is None else logged_params(filter.model, log)))


def _before_its_first_call(controller: Controller | None) -> Controller | None:
    if controller is None:
        return None
    if not isinstance(controller, Controller):
        raise InputError(f"controller must be a designed one, not {type(controller).__name__}. See control.load.")
    controller = copy.copy(controller)
    controller.reset()
    if controller.in_python:
        reason = _REFUSED.get(controller.method, "it runs in Python")
        raise InputError(
            f"The controller {controller.method!r} cannot be exported: {reason}. Use mpc, which plans too."
        )
    return controller


def _plant(
    filter: Filter | None, controller: Controller | None, model: Model | None, prior: Prior | None
) -> tuple[Model, TracedPrior]:
    """Return the model that gives the names, and where its runs start."""
    if filter is None and controller is None:
        raise InputError("There is nothing to export. Give a filter, a controller or both.")
    if filter and (model is not None or prior is not None):
        raise InputError("The filter has its own model and prior, so leave those out.")
    if filter:
        model, _, start = filter.recursion.given
    elif model is None or prior is None:
        raise InputError("Without a filter, give the model and the prior on which to record the self-test.")
    else:
        require_model(model)
        start = TracedPrior.of(model, prior)
    require_values(model)
    return model, start


def _require_within_bounds(controller: Controller, model: Model) -> None:
    """`evaluate` clips inputs to the plant's bounds, but on the machine nothing would."""
    for name, (lower, upper) in zip(controller.inputs, controller.bounds.reshape(2, -1).T.tolist()):
        least, most = model.bounds.get(name, (lower, upper))
        if lower < least or upper > most:
            raise InputError(
                f"The controller keeps {name!r} within ({lower:g}, {upper:g}), but the model allows only "
                f"({least:g}, {most:g}). Design it again for this model."
            )


def _summary(filter: Filter | None, job: Job | None, controller: Controller | None, single: bool) -> Iterator[str]:
    precision = f"in {'single' if single else 'double'} precision"
    if filter and job:
        cloud = f" of {job.limits['particles']} particles" if "particles" in job.limits else ""
        start = "at the first update" if filter.time is None else f"at time {filter.time:.12g}"
        yield f"{_FILTERS[filter.recursion.method]}{cloud}, {precision}. Its prior holds {start}."
        if cloud:
            yield "Its steps were chosen and checked on the self-test's run, so that must be like the real one."
    if controller:
        first, last = controller.times[[0, -1]]
        span = "without end" if controller.endless else f"from time {first:.12g} to {last:.12g}"
        yield f"A controller by {controller.method}, {precision}, with a period of {controller.period:.12g}, {span}."


def _round_off_warnings(replays: dict[str, Replay], single: bool) -> Iterator[str]:
    for kind, replay in replays.items():
        if replay.widened > 1:
            remedy = "Single precision may be too coarse here: use double." if single else "A switch often does that."
            yield (
                f"In the self-test's run, round-off alone changes the {_RESULTS[kind]} so much that C is allowed "
                f"{replay.widened:.2g} times the usual difference from Python. {remedy}"
            )


def _differences(library: Library, filter: Filter | None) -> Iterator[str]:
    """Yield what a user must know about the C code."""
    controller, model = library.controller, library.model
    if filter and filter.recursion.method == "particle" and _totals_follow_params(model):
        yield "The particles keep the conserved totals of the exported parameters. To change those, export again."
    if not controller:
        return
    yield from controller.warnings
    if not library.shares_params:
        yield "The controller was designed with other parameters than the model's. It keeps its own."
    if library.known and not library.forecasts:
        yield (
            f"{controller.method} keeps to the values that {listing(library.known)} had in its design, and ignores the "
            "argument known. Use mpc to follow new ones."
        )
    if library.forecasts and controller.endless:
        yield (
            "For known inputs that stay away from those of the design, Python computes mpc's cost to go afresh. The C "
            "code shifts the design's, which may leave an offset. Design near the usual values, or look further ahead."
        )


def _totals_follow_params(model: Model) -> bool:
    p = parameter_values(model)
    ours, others = (conserved_totals(model.dynamics, each) for each in (p, p * np.linspace(1.1, 1.2, len(p))))
    return bool(len(ours)) and np.linalg.matrix_rank(np.vstack([ours, others]), 1e-6) != len(others)


def _selftest(library: Library, replays: dict[str, Replay], origin: str) -> str:
    unit, tables = library.unit, []
    for kind, (times, arguments, results, allowed, _) in replays.items():
        tables += [table(unit, f"{kind}_{name}", unit.arithmetic.real, values) for name, values in arguments.items()]
        exact = {"times": times, "results": results, "allowed": allowed}
        tables += [table(unit, f"{kind}_{name}", "double", values) for name, values in exact.items()]
    updates, calls = (len(replays[kind].times) if kind in replays else 0 for kind in ("update", "call"))
    sections = library.sections("selftest.c", origin=origin, updates=updates, calls=calls)
    body = "\n".join([sections["start"], *(sections[part] for part in library.parts), sections["closing"]])
    return "\n\n".join([sections["opening"], *tables, body]) + "\n"


def _write(folder: PathLike, texts: dict[str, str]) -> list[Path]:
    paths = [make_folder(folder) / name for name in texts]
    for path in paths:
        require_writable(path)
        if path.exists() and not (path.is_file() and read_bytes(path, _LARGEST_FILE).startswith(_MARK)):
            raise InputError(f"{path} is not from an export, and is left as it is. Choose another folder or prefix.")
    for path, text in zip(paths, texts.values()):
        with replacing(path) as stream:
            stream.write(text.encode("ascii"))
    return paths
