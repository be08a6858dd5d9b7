"""Turn a user's NumPy function into a formula, by calling it with symbols."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import numbers
import operator
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from ..caching import exclusive
from ..checks import Array
from ..errors import InputError, suggest
from . import special
from .formula import Formula, Symbolic, ca, column, entries, symbols

_USE_NUMPY = (
    "A state, input, parameter or time was turned into a plain number. Write np.sin(x), not math.sin(x); "
    "drop float() and dtype=float; and return nested lists, or fill np.zeros(shape, dtype=object)."
)
_USE_WHERE = (
    "A state, input, parameter or time was used as a condition. In place of if, and, or, min and max, "
    "write np.where(condition, a, b), &, |, np.minimum and np.maximum, on single values or on np.array([...])."
)


def interp(x: Any, knots: Any, values: Any) -> Any:
    """Return what `numpy.interp` does, for symbols as x or among the values too."""
    knots, values = np.asarray(knots, dtype=float), np.asarray(values)
    if knots.ndim != 1 or knots.shape != values.shape or not len(knots) or not (np.diff(knots) > 0).all():
        raise InputError("interp needs two lists of equal length, the first one increasing.")
    total = values[0] + 0 * x
    for (left, right), (low, high) in zip(itertools.pairwise(knots), itertools.pairwise(values)):
        # Half-open cells give each knot one slope, not the sum of two.
        covered = np.where(x < left, 0.0, np.where(x < right, x - left, right - left))
        total = total + (high - low) / (right - left) * covered
    return total


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        x = x if bound is None else limit(x, bound)
    return x


def _norm(x: Any, ord: Any = None, axis: int | None = None) -> Any:
    if ord is None or (ord == "fro" and np.ndim(x) == 2):
        return np.sqrt(np.sum(x * x, axis=axis))
    if (axis is None and np.ndim(x) != 1) or isinstance(ord, str) or ord < 1:
        raise InputError("norm takes a vector and an ord of at least 1, or a matrix and no ord.")
    if ord == 2:
        return _norm(x, axis=axis)
    return np.max(abs(x), axis=axis) if ord == math.inf else np.sum(abs(x) ** ord, axis=axis) ** (1 / ord)


def _solve(matrix: Any, right: Any) -> Any:
    solution = ca.solve(_to_casadi(matrix), _to_casadi(right))
    return _wrap(solution.T).reshape(np.shape(right))


_UFUNCS: dict[str, Callable[..., Symbolic]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": special.power,
    "float_power": special.power,
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: special.power(a, ca.SX(2)),
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "exp2": lambda a: ca.exp(a * math.log(2)),
    "log2": lambda a: ca.log(a) / math.log(2),
    "log10": lambda a: ca.log(a) / math.log(10),
    "logaddexp": lambda a, b: ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b))),
    "logit": lambda a: ca.log(a / (1 - a)),
    "erfc": lambda a: 2 * special.ndtr(-a * math.sqrt(2)),
    "clip": lambda a, least, most: ca.fmin(ca.fmax(a, least), most),
    "fmin": functools.partial(special.without_nan, ca.fmin),
    "fmax": functools.partial(special.without_nan, ca.fmax),
    **{name: getattr(special, name) for name in ("expit", "gammaln", "ndtr", "log_ndtr")},
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "floor_divide": lambda a, b: ca.floor(a / b),
    "heaviside": lambda a, at_zero: ca.if_else(a == 0, at_zero, a > 0),
    "absolute": ca.fabs,
    "minimum": ca.fmin,
    "maximum": ca.fmax,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "invert": ca.logic_not,
    "logical_not": ca.logic_not,
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{name: getattr(ca, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "hypot")},
    **{name: getattr(ca, name) for name in ("sqrt", "exp", "expm1", "log", "log1p", "floor", "ceil")},
    **{name: getattr(ca, name) for name in ("fabs", "sign", "copysign", "fmod")},
}


def _elementwise(function: Callable[..., Symbolic], arity: int) -> Any:
    return np.frompyfunc(lambda *operands: Symbol(function(*map(_unwrap, operands))), arity, 1)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda *operands: _elementwise(ca.if_else, 3)(*_plain(operands)),
    **dict.fromkeys((np.max, np.amax), lambda values, axis=None: np.maximum.reduce(values, axis=axis)),
    **dict.fromkeys((np.min, np.amin), lambda values, axis=None: np.minimum.reduce(values, axis=axis)),
    np.select: lambda conditions, choices, default=0.0: functools.reduce(
        lambda otherwise, case: np.where(*case, otherwise), reversed([*zip(conditions, choices)]), default
    ),
    np.clip: _clip,
    np.interp: interp,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
    np.linalg.norm: _norm,
    np.linalg.det: lambda matrix: Symbol(ca.det(_to_casadi(matrix))),
}


class _Traced:
    """Sends NumPy's functions to their symbolic counterparts."""

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        if ufunc is np.matmul:
            result = np.matmul(*_plain(operands))
        elif ufunc.__name__ in _UFUNCS:
            result = getattr(_elementwise(_UFUNCS[ufunc.__name__], ufunc.nin), method)(*_plain(operands), **options)
        else:
            raise InputError(f"{ufunc.__name__} has no symbolic form. Write it with arithmetic and np.where.")
        if out and isinstance(out[0], np.ndarray):
            out[0][...] = result
            return out[0]
        return _traced(result)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        try:
            if function in _FUNCTIONS:
                return _traced(_FUNCTIONS[function](*arguments, **options))
            return _traced(function(*_plain(arguments), **{key: _plain(item) for key, item in options.items()}))
        except (TypeError, InputError) as error:
            cause = f" {error}" if str(error).startswith(function.__name__) else ""
            raise InputError(
                f"np.{function.__name__} cannot take symbols in this way.{cause} Write it with arithmetic, "
                "elementary functions and np.where."
            ) from None


class SymbolArray(_Traced, np.ndarray):  # type: ignore[misc]
    """An array of symbols."""


class Symbol(_Traced, np.lib.mixins.NDArrayOperatorsMixin):  # type: ignore[misc]
    """A scalar that records what is done with it, and refuses to pass for a number."""

    def __init__(self, expression: Symbolic) -> None:
        self.expression = expression

    def __float__(self) -> NoReturn:
        raise InputError(_USE_NUMPY)

    __int__ = __index__ = __float__

    def __bool__(self) -> NoReturn:
        raise InputError(_USE_WHERE)

    def __getattr__(self, name: str) -> Any:
        # On a plain object array, np.sin calls each entry's sin method.
        if name in _UFUNCS and hasattr(np, name):
            return lambda *others: getattr(np, name)(self, *others)
        raise AttributeError(name)


def erf(value: Any) -> Any:
    """Return the error function of a number or a symbol, which NumPy lacks."""
    return Symbol(ca.erf(value.expression)) if isinstance(value, Symbol) else math.erf(value)


def _unwrap(value: Any) -> Symbolic:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Symbol):
        return value.expression
    if isinstance(value, numbers.Real | np.bool_):
        return ca.SX(float(value))
    raise InputError(f"A number was expected, not {type(value).__name__}. Return rows of equal length.")


def _plain(value: Any) -> Any:
    """Hide symbols from NumPy's dispatch, inside ordinary object arrays."""
    if isinstance(value, Symbol):
        return np.asarray(value, dtype=object)
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.view(np.ndarray) if isinstance(value, SymbolArray) else value


def _traced(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def _wrap(vector: Symbolic) -> Array:
    return np.asarray([Symbol(entry) for entry in entries(column(vector))], dtype=object).view(SymbolArray)


def _to_casadi(value: Any) -> Symbolic:
    values = np.asarray(value, dtype=object)
    flat = column(*map(_unwrap, values.flat))
    return ca.reshape(flat, values.shape[::-1]).T if values.ndim == 2 else flat


class _Parameters(dict[str, Symbol | float]):
    def __missing__(self, name: str) -> NoReturn:
        raise InputError(f"There is no parameter {name!r}. {suggest(name, self)}")


def _promoted(value: Any) -> Any:
    """Return a list or a plain array that holds symbols as an array to which NumPy dispatches."""
    if isinstance(value, list | tuple) or (type(value) is np.ndarray and value.dtype == object):
        with contextlib.suppress(ValueError):
            plain = np.asarray(value, dtype=object)
            if any(isinstance(entry, Symbol) for entry in plain.flat):
                return _traced(plain)
    return value


@contextmanager
def _plain_arrays_traced() -> Iterator[None]:
    """Let NumPy see the symbols inside lists and arrays such as ``np.array([[x[0], 1], [1, 1]])``.

    NumPy has no hook for that, so a few of its functions are wrapped for a moment, and only after a plain call has
    failed. On anything but symbols, as in another thread, they do what they did.
    """

    def promoting(function: Callable[..., Any]) -> Callable[..., Any]:
        if function is np.array:
            return lambda *arguments, **options: _promoted(function(*arguments, **options))
        return lambda *arguments, **options: function(*map(_promoted, arguments), **options)

    places = [(np, name) for name in ("array", "max", "amax", "min", "amin", "clip", "where")]
    places += [(np.linalg, name) for name in ("solve", "inv", "det", "norm")]
    originals = [getattr(*place) for place in places]
    try:
        for place, wrapped in zip(places, list(map(promoting, originals))):
            setattr(*place, wrapped)
        yield
    finally:
        for place, original in zip(places, originals):
            setattr(*place, original)


def _call_with_symbols(what: str, function: Callable[..., Any], arguments: Sequence[Any]) -> Array:
    try:
        # CasADi may raise a floating-point flag while it looks at a large constant.
        with np.errstate(all="ignore"):
            try:
                result = np.asarray(function(*arguments), dtype=object)
            except (TypeError, ValueError):
                with _plain_arrays_traced():
                    result = np.asarray(function(*arguments), dtype=object)
            _to_casadi(result)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [frame for frame in frames if frame.filename != __file__ and "numpy" not in frame.filename]
        place = f" at line {own[-1].lineno} ({own[-1].line})" if own and own[-1].line else ""
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        if isinstance(cause, InputError):
            raise InputError(f"Cannot trace {what}{place}. {cause}") from error
        raise InputError(
            f"Cannot trace {what}{place}: {type(error).__name__}: {error}. Check its arguments and indices, "
            "build it from arithmetic and NumPy functions, and return lists or object arrays."
        ) from error
    return result


@exclusive
def trace(what: str, function: Callable[..., Any], *samples: float | Array | Mapping[str, float]) -> Formula:
    """Record `function`, whose arguments are like `samples`: numbers, vectors or dicts of numbers.

    The formula has the shape of the function's result. It is compared with a plain call at the samples,
    which catches functions that draw random numbers or keep state.
    """
    if not callable(function):
        raise InputError(f"{what} must be a function, not {type(function).__name__}.")
    flat = [np.array([*item.values()] if isinstance(item, Mapping) else item, ndmin=1) for item in samples]
    vectors = symbols(*map(len, flat))

    def like(sample: Any, values: Array) -> Any:
        if isinstance(sample, Mapping):
            return _Parameters(zip(sample, values))
        return values if np.ndim(sample) else values[0]

    result = _call_with_symbols(what, function, list(map(like, samples, map(_wrap, vectors))))
    recorded = Formula.of(vectors, _to_casadi(result.ravel()))
    formula = Formula(recorded.sizes, recorded.nodes, recorded.outputs, result.shape)

    traced = formula(*flat)
    with np.errstate(all="ignore"):
        direct = np.asarray(function(*(like(*pair) for pair in zip(samples, map(np.copy, flat)))), dtype=float)
        comparable = np.isfinite(traced) & np.isfinite(direct)
        scale = np.abs(direct[comparable]).max(initial=0)
        if not np.allclose(traced[comparable], direct[comparable], rtol=1e-6, atol=1e-9 * (1 + scale)):
            raise InputError(
                f"{what} gave {direct.tolist()} when called and {traced.tolist()} when traced. It must depend "
                "on its arguments alone: no random numbers, no memory and no tests of type."
            )
    return formula
