"""Checks of users' arguments, and the limits on the size of a request."""

import numbers
import secrets
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError, suggest

Array = NDArray[Any]
# One value for each state, input or sensor: in their order, or by name.
Vector = ArrayLike | Mapping[str, float]

_Option = TypeVar("_Option", bound=str)

MOST_STATES = 200
MOST_NOISES = 100
MOST_TERMS = 20_000
MOST_OPERATIONS = 500_000
MOST_STEPS = 10**10
MOST_BYTES = 8 * 2**30
_LARGEST = float(np.finfo(float).max)


def number(name: str, value: Any) -> float:
    """Return a finite float."""
    # Asking an abstract class takes several times as long as the rest.
    if type(value) in (float, int) and abs(value) <= _LARGEST:
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not abs(cast(float, value)) <= _LARGEST:
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return a finite float above zero."""
    if number(name, value) <= 0:
        raise InputError(f"{name} must be above zero, not {value!r}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """Return a float from 0 to 1."""
    if not 0 <= number(name, value) <= 1:
        raise InputError(f"{name} must be from 0 to 1, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number, which may be written as a float such as 1e5."""
    if number(name, value) % 1 or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Iterable[_Option]) -> _Option:
    """Return one of the options."""
    if not isinstance(value, str) or value not in list(options):
        raise InputError(f"{name} cannot be {value!r}. {suggest(value, options)}")
    return cast(_Option, value)


def mapping(name: str, value: Any) -> dict[str, Any]:
    """Return a dict; None is an empty one."""
    if value is not None and not hasattr(value, "keys"):
        raise InputError(f"{name} must be a dict by name, not {type(value).__name__}.")
    return {} if value is None else dict(value)


def seed(value: Any) -> int:
    """Return the seed, or a fresh one for the result to report."""
    return secrets.randbits(32) if value is None else count("seed", value, least=0)


def all_finite(values: Array) -> bool:
    """Tell whether every value is finite. On a short array, counting takes half the time of `all`."""
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def array(name: str, value: Any, blanks: bool = False) -> Array:
    """Return an array of finite floats; with `blanks`, NaN is allowed too."""
    try:
        values = np.asarray(value)
        if values.dtype.kind == "c":
            raise TypeError("they are complex")
        # Plain numbers need no second reading. Anything else, such as a nullable Series, converts itself.
        values = np.asarray(values if values.dtype.kind in "fi" else value, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}.") from None
    if np.count_nonzero(np.isinf(values)) if blanks else not all_finite(values):
        bad = np.isinf(values) if blanks else ~np.isfinite(values)
        place = f" at index {', '.join(map(str, np.argwhere(bad)[0]))}" if values.ndim else ""
        raise InputError(f"{name} holds {values[bad][0]}{place}. Give finite numbers.")
    return values


def vector(name: str, value: Any, names: Sequence[str]) -> Array:
    """Return one finite float for each of the names, from a sequence or a mapping."""
    return one_for_each(name, array(name, in_order(name, value, names)), names)


def in_order(name: str, value: Any, names: Sequence[str]) -> Any:
    """Return a mapping's values in the order of the names, which must be its keys. Anything else stays as it is."""
    if not hasattr(value, "keys"):
        return value
    if set(value.keys()) != set(names):
        raise InputError(f"{name} names {list(value.keys())}, but must name exactly {list(names)}.")
    return [value[key] for key in names]


def one_for_each(name: str, values: Array, names: Sequence[str]) -> Array:
    """Return an array that has passed `array` as a vector, with one value for each of the names."""
    values = values if values.ndim else values[None]
    if values.shape != (len(names),):
        raise InputError(f"{name} has shape {values.shape}, but needs one value for each of {list(names)}.")
    return values


def times(name: str, value: Any) -> Array:
    """Return finite times that never decrease."""
    given = np.asarray(value)
    if given.dtype.kind in "mM":
        raise InputError(f"{name} holds dates or durations. Convert them to numbers, such as seconds.")
    values = array(name, given if given.dtype.kind in "fi" else value)
    if values.ndim != 1 or not len(values):
        raise InputError(f"{name} must be a list of at least one time, not of shape {values.shape}.")
    if np.count_nonzero(falls := values[1:] < values[:-1]):
        row = falls.argmax()
        raise InputError(
            f"{name} must not decrease, but goes from {values[row]:.12g} to {values[row + 1]:.12g} "
            f"at index {row + 1}. Sort by time."
        )
    return values


def memory(what: str, floats: float, remedy: str) -> None:
    """Refuse a request for more than `MOST_BYTES`, before anything is allocated."""
    if 8 * floats > MOST_BYTES:
        raise InputError(
            f"{what} would take {8 * floats / 2**30:.3g} GiB, and the limit is {MOST_BYTES // 2**30} GiB. {remedy}"
        )
