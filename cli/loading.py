"""Turn arguments into the study, the log and the keyword arguments of the library."""

from argparse import Namespace
from typing import Any

from .. import files
from ..sde import InputError, checks

NUMERICS = ("order", "step", "accuracy", "tolerance", "seed", "threads")


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return the options that the user set, so that the library's defaults serve for the others."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def load_study(arguments: Namespace) -> files.Study:
    """Load the model file and apply --set."""
    values = {}
    for assignment in arguments.set:
        name, _, text = assignment.partition("=")
        try:
            values[name.strip()] = float(text)
        except ValueError:
            raise InputError(f"--set {assignment!r} must be NAME=NUMBER, such as --set mass=2.5.") from None
    return files.load(arguments.model).with_params(**values)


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


def _read(arguments: Namespace) -> Any:
    return files.read_log(arguments.log)
