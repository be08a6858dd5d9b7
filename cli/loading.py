"""Turn arguments into the study, the log and the keyword arguments of the library."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from .. import files, filtering
from ..engine import checks
from ..engine.errors import InputError
from .arguments import LOG_OPTIONS

NUMERICS = ("scheme", "order", "step", "accuracy", "tolerance", "seed", "threads")
_GAUSSIAN = {
    "ekf": filtering.ExtendedKalmanFilter,
    "ukf": filtering.UnscentedKalmanFilter,
    "mixture": filtering.MixtureFilter,
}
_CLOUDS = {
    "particle": filtering.ParticleFilter,
    "guided": filtering.GuidedFilter,
    "enkf": filtering.EnsembleKalmanFilter,
}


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
    """Load the model file and apply --set."""
    values = {}
    for assignment in arguments.set:
        name, _, text = assignment.partition("=")
        try:
            values[name.strip()] = float(text)
        except ValueError:
            raise InputError(f"--set {assignment!r} must be NAME=NUMBER, such as --set mass=2.5.") from None
    study = files.load(arguments.model).with_params(**values)
    arguments.model_text = study.text  # for the report
    return study


def make_filter(method: str, study: files.Study, options: dict[str, Any]) -> Any:
    """Return the named filter. One that carries Gaussians takes only the options that it has a use for."""
    if method in _CLOUDS:
        return _CLOUDS[method](study.model, study.sensors, study.prior, **options)
    if options.get("accuracy") == "path":
        raise InputError(f"The method {method} follows moments, not paths. Drop --accuracy, or use particles.")
    taken = ("scheme", "order", "step", "tolerance", *(("particles", "seed", "threads") if method == "mixture" else ()))
    return _GAUSSIAN[method](
        study.model, study.sensors, study.prior, **{name: options[name] for name in taken if name in options}
    )


def load_log(arguments: Namespace) -> Any:
    """Read the log, up to --until."""
    log = _read(arguments)
    if getattr(arguments, "until", None) is None:
        return log
    if checks.number("--until", arguments.until) < log.index[0]:
        raise InputError(f"--until {arguments.until:g} is before the log's first time, {log.index[0]:.12g}.")
    return log[log.index <= arguments.until]


def load_inputs(arguments: Namespace, study: files.Study) -> tuple[float, Any]:
    """Return the time at which a simulation starts, and the log of its inputs or None."""
    log = _read(arguments) if arguments.log else None
    if study.prior.start is not None:
        return study.prior.start, log
    return (0.0 if log is None else float(log.index[0])), log


def load_forecast(arguments: Namespace) -> Any:
    """Return the log of a controller's known inputs, or None."""
    return _read(Namespace(**vars(arguments) | {"period": arguments.log_period})) if arguments.log else None


def _read(arguments: Namespace) -> Any:
    return files.read_log(arguments.log, **given(arguments, *LOG_OPTIONS))
