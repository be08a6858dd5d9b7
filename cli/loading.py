"""Turn arguments into the study, the log and the keyword arguments of the library."""

from __future__ import annotations

import copy
import dataclasses
import operator
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import files, filtering
from ..engine import checks
from ..engine.errors import InputError, warn
from ..filtering.sensors import SensorBank
from ..sde.timeline import find_column, own_name
from .arguments import LOG_OPTIONS

# The size of a cloud that is run many times, or on a small processor.
FEW_PARTICLES = 1000
# By name, so that only the one in use is imported.
_GAUSSIAN = {"ekf": "ExtendedKalmanFilter", "ukf": "UnscentedKalmanFilter", "mixture": "MixtureFilter"}
_CLOUDS = {"particle": "ParticleFilter", "guided": "GuidedFilter", "enkf": "EnsembleKalmanFilter"}


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return the options that the user set, so that the library's defaults serve for the others."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


@contextmanager
def cluster(arguments: Namespace) -> Iterator[Executor | None]:
    """Yield the executor of the Dask cluster that --scheduler names, or None."""
    if not getattr(arguments, "scheduler", None):
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from None
    try:
        client = Client(arguments.scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {arguments.scheduler}: {error}. Check the address."
        ) from None
    with client:
        yield client.get_executor(pure=False)


def load_study(arguments: Namespace) -> files.Study:
    """Load the model file and apply --set and --column."""
    values = {}
    for assignment in arguments.set:
        name, _, text = assignment.partition("=")
        try:
            values[name.strip()] = float(text)
        except ValueError:
            raise InputError(f"--set {assignment!r} must be NAME=NUMBER, such as --set mass=2.5.") from None
    study = _with_columns(files.load(arguments.model).with_params(**values), getattr(arguments, "column", None) or ())
    if arguments.command in ("filter", "fit", "validate"):
        warn(
            f"--set {name} has no effect, as the log gives it." for name in values if name in study.model.param_columns
        )
    since, start = getattr(arguments, "since", None), study.prior.start
    if since is not None and start is not None and since > start:
        # The inputs and the integrals in between are left out, so nothing could carry the prior across.
        warn([f"The prior is for time {start:.12g}, but with --from it stands at the first row that is kept."])
        study = dataclasses.replace(study, prior=dataclasses.replace(study.prior, start=None))
    arguments.model_text = study.text  # for the report
    return study


def _with_columns(study: files.Study, assignments: Sequence[str]) -> files.Study:
    model, sensors = copy.copy(study.model), {sensor.name: sensor for sensor in study.sensors}
    for assignment in assignments:
        name, _, column = assignment.partition("=")
        if not column:
            raise InputError(f"--column {assignment!r} must be NAME=COLUMN, such as --column level=yVal.")
        checks.choice("The name in --column", name, [*sensors, *model.columns, *model.param_columns])
        if name in sensors:
            sensors[name] = dataclasses.replace(sensors[name], column=column)
        elif name in model.columns:
            model.columns = model.columns | {name: column}
        else:
            model.param_columns = model.param_columns | {name: column}
    return dataclasses.replace(study, model=model, sensors=tuple(sensors.values()))


def make_filter(method: str, study: files.Study, options: Mapping[str, object]) -> filtering.Filter:
    """Return the named filter. One that carries Gaussians takes only the options that it has a use for."""
    if method in _CLOUDS:
        return getattr(filtering, _CLOUDS[method])(study.model, study.sensors, study.prior, **options)
    if options.get("accuracy") == "path":
        raise InputError(f"The method {method} follows moments, not paths. Drop --accuracy, or use particles.")
    taken = ("scheme", "order", "step", "tolerance", *(("particles", "seed", "threads") if method == "mixture" else ()))
    return getattr(filtering, _GAUSSIAN[method])(
        study.model, study.sensors, study.prior, **{name: options[name] for name in taken if name in options}
    )


def usual_method(study: files.Study) -> str:
    """Return the quickest filter that can take the study's sensors."""
    return "particle" if SensorBank.of(study.model, study.sensors).others else "ekf"


def load_log(arguments: Namespace, path: str | None = None) -> Any:
    """Read a log, between --from and --until."""
    log = whole = _read(arguments, path)
    options = []
    for name, limit, within in ("--from", arguments.since, operator.ge), ("--until", arguments.until, operator.le):
        if limit is not None:
            log = log[within(log.index, checks.number(name, limit))]
            options.append(f"{name} {limit:g}")
    if not len(log):
        raise InputError(
            f"{' with '.join(options)} leaves no row of {path or arguments.log}, whose times run from "
            f"{whole.index[0]:.12g} to {whole.index[-1]:.12g}."
        )
    return log


def load_experiments(arguments: Namespace, paths: Sequence[str]) -> Any:
    """Return the one log or, by name, each of several files or of the groups in them."""
    stems = [Path(path).stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else paths
    if len(set(names)) < len(names):
        raise InputError("A log is given twice, so its readings would count twice. Give each one once.")
    logs = {name: load_log(arguments, path) for name, path in zip(names, paths)}
    if arguments.group is None:
        return logs if len(logs) > 1 else logs[names[0]]
    groups = {}
    for (name, log), path in zip(logs.items(), paths):
        keys = log[find_column(log.columns, own_name(log, arguments.group), "groups")]
        if (blank := keys.isna()).any():
            raise InputError(
                f"{path}: the column {keys.name!r} is blank at time {blank.idxmax():.12g}. Give every row its group."
            )
        # Numbers come in their order, and names in that of the log.
        for key, group in log.groupby(keys, sort=keys.dtype == float):
            groups[(name, key) if len(logs) > 1 else key] = group
    return groups


def load_inputs(arguments: Namespace, study: files.Study) -> tuple[float, Any]:
    """Return the time at which a simulation starts, and the log of its inputs or None."""
    log = _read(arguments) if arguments.log else None
    if study.prior.start is not None:
        return study.prior.start, log
    return (0.0 if log is None else float(log.index[0])), log


def load_forecast(arguments: Namespace) -> Any:
    """Return the log of a controller's known inputs, or None."""
    return _read(Namespace(**vars(arguments) | {"period": arguments.log_period})) if arguments.log else None


def _read(arguments: Namespace, path: str | None = None) -> Any:
    options = given(arguments, *LOG_OPTIONS, "group")
    options |= {"time": arguments.time[0]} if len(arguments.time or ()) == 1 else {}
    return files.read_log(path or arguments.log, **options)
