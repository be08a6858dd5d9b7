"""The two errors and the one warning that the toolkit raises."""

import difflib
import inspect
import itertools
import traceback
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A model, a file or an argument is wrong. The message gives the place, cause and remedy."""


class NumericalError(ArithmeticError):
    """A run failed numerically. The message gives the time, the state and what to try."""


class AccuracyWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


def warn(messages: Iterable[str]) -> tuple[str, ...]:
    """Issue the messages as warnings, and return them for a result to keep."""
    kept = tuple(messages)
    for message in kept:
        # Point at the user's line, however deep inside the toolkit this is.
        stack = traceback.walk_stack(inspect.currentframe())
        modules = (frame.f_globals.get("__name__", "") for frame, _ in stack)
        depth = sum(1 for _ in itertools.takewhile(lambda module: module.startswith("itokit."), modules))
        warnings.warn(message, AccuracyWarning, stacklevel=depth + 1)
    return kept


def suggest(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or lists them."""
    names = {str(candidate).lower(): str(candidate) for candidate in known}
    if nearest := difflib.get_close_matches(str(name).lower()[:100], names, n=1):
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Choose from: {listing(names.values())}." if names else "There are none to choose from."


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join the items with commas, cutting a long list short."""
    words = [f"{item:.12g}" if isinstance(item, float) else str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def state_text(names: Iterable[str], values: Iterable[float]) -> str:
    """Return a state as a message shows it."""
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values))
