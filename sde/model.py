"""The model that users write once."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..engine import checks
from ..engine.checks import Array, Vector
from ..engine.compiler.formula import Formula
from ..engine.compiler.tracing import trace
from ..engine.errors import InputError, suggest
from .dynamics import Dynamics, ito_drift
from .holds import DEGREES, Hold
from .python_control import Linearization, System, is_system, linearization, model_options
from .space import StateSpace

_Value = TypeVar("_Value")
# A function of the time, the states, the inputs and the parameters.
ModelFunction = Callable[[float, Array, Array, dict[str, float]], ArrayLike]
# The value of any keyword argument of `Model`.
Option = str | int | Sequence[str] | Mapping[str, Any] | None


class Model:
    """A stochastic differential equation ``dx = drift dt + diffusion dW``.

    The functions take ``(t, x, u, p)``: the time, the arrays of states and inputs, and the dict of
    parameters. They are called with symbols to be differentiated and compiled, so write them with
    arithmetic and NumPy's functions, and use `numpy.where` in place of ``if``.

    Parameters
    ----------
    drift : callable
        Returns one value for each state.
    diffusion : callable, optional
        Returns a matrix of states by noises. Without it the model has no noise.
    states : sequence of str or int
        The names of the states, or their number.
    inputs : sequence of str or int, optional
    known : sequence of str, optional
        The inputs that no controller chooses, such as the weather, a price or a reference.
    params : mapping of str to float, optional
    noises : sequence of str, optional
        Names for the columns of the diffusion.
    calculus : {"ito", "stratonovich"}
    bounds : mapping of str to (min, max), optional
        For states and inputs; None leaves a side open. A state is reflected at a bound, unless its
        noise vanishes there; totals that the model conserves survive. Input bounds apply to controllers.
    wrap : mapping of str to float, optional
        The full turn of each state that is an angle, such as ``2 * np.pi``. Its means and spreads are taken on
        the circle. The model must be the same after a whole turn.
    hold : {"zero", "linear", "cubic"} or mapping of input name to these
        How an input moves between the rows of a log. "cubic" is a spline, for samples of a smooth signal.
    columns : mapping of name to str, optional
        An input's column in a log, where it is not the input's name. A parameter that is named here takes its value
        from that column of each log, such as an experiment's dose. Its value in `params` may then be None.
    name : str, optional

    Attributes
    ----------
    states, inputs, known, noises : tuple of str
    params : dict
        A copy of the parameter values. Use `with_params` to change them.
    dynamics, space, param_columns, unset
        The equation as formulas, the states' space, and the parameters that logs give. They serve itokit's own
        methods, and may change.

    Examples
    --------
    >>> model = Model(
    ...     drift=lambda t, x, u, p: [x[1], -np.sin(x[0]) - p["c"] * x[1]],
    ...     diffusion=lambda t, x, u, p: [[0], [0.4 * x[0]]],
    ...     states=["angle", "rate"],
    ...     params={"c": 0.3},
    ... )
    >>> model.noises
    ('w1',)
    """

    def __init__(
        self,
        drift: ModelFunction,
        diffusion: ModelFunction | None = None,
        *,
        states: Sequence[str] | int,
        inputs: Sequence[str] | int = (),
        known: Sequence[str] = (),
        params: Mapping[str, float | None] | None = None,
        noises: Sequence[str] | None = None,
        calculus: Literal["ito", "stratonovich"] = "ito",
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        wrap: Mapping[str, float] | None = None,
        hold: Hold | Mapping[str, Hold] = "zero",
        columns: Mapping[str, str] | None = None,
        name: str = "",
    ) -> None:
        self.name = name
        self.states = _names("states", states, "x", checks.MOST_STATES)
        self.inputs = _names("inputs", inputs, "u", checks.MOST_STATES)
        if not self.states:
            raise InputError("A model needs at least one state.")
        _names("states and inputs", self.states + self.inputs, "", 2 * checks.MOST_STATES)
        given = [checks.choice("A known input", each, self.inputs) for each in _listed("known", known)]
        self.known = tuple(each for each in self.inputs if each in given)
        self.calculus = checks.choice("calculus", calculus, ("ito", "stratonovich"))
        values = checks.mapping("params", params)
        columns = _by_name("columns", columns, (*self.inputs, *values))
        self.columns = {name: columns.get(name, name) for name in self.inputs}
        self.param_columns = {key: column for key, column in columns.items() if key not in self.inputs}
        # Until a log gives such a parameter, 1 stands in for it, and no run may start.
        self.unset = tuple(key for key in self.param_columns if values[key] is None)
        values |= dict.fromkeys(self.unset, 1.0)
        self._params = {key: checks.number(f"Parameter {key!r}", value) for key, value in values.items()}
        self.bounds = dict.fromkeys(self.states + self.inputs, (-math.inf, math.inf))
        self.bounds |= {key: interval(key, pair) for key, pair in _by_name("bounds", bounds, self.bounds).items()}
        turns = self._turns(_by_name("wrap", wrap, self.states))

        drift_formula, diffusion_formula = self._trace_equation(drift, diffusion)
        count = diffusion_formula.shape[1]
        self.noises = _names("noises", count if noises is None else noises, "w", checks.MOST_NOISES)
        if len(self.noises) != count:
            raise InputError(f"noises has {len(self.noises)} names, but the diffusion has {count} columns.")
        if calculus == "stratonovich":
            drift_formula = ito_drift(drift_formula, diffusion_formula)
        lower, upper = zip(*(self.bounds[state] for state in self.states))
        space = StateSpace(lower, upper, turns)
        self.dynamics = Dynamics(drift_formula, diffusion_formula, space, self._degrees(hold))

    @classmethod
    def from_control(
        cls, system: System, diffusion: ArrayLike | ModelFunction | None = None, **options: Option
    ) -> Model:
        """Return the model whose drift is the state equation of a python-control system.

        The system's outputs are not kept: write sensors for them. Its `params` that are finite numbers become the
        model's parameters, and the others reach its functions as they are. So do all its whole numbers, if the
        functions need one as a count or an index.

        Parameters
        ----------
        system : control.StateSpace, control.TransferFunction or control.NonlinearIOSystem
            In continuous time. A transfer function gets the states of ``control.ss(system)``. An interconnected
            system must have no algebraic loop. Functions are traced, under the rules of `Model`.
        diffusion : array_like or callable, optional
            A matrix of states by noises, or a function of ``(t, x, u, p)`` that returns one. One sd for all states,
            or one for each, gives each state a noise of its own. Without it the model has no noise.
        **options
            As for `Model`. `states` and `inputs` replace the system's labels, and `params` adds to its parameters
            or overrides them.

        Returns
        -------
        Model
        """
        return cls(**model_options(system, diffusion, options))

    @property
    def space(self) -> StateSpace:
        """The states' bounds and turns. This serves itokit's own methods, and may change."""
        return self.dynamics.space

    @property
    def params(self) -> dict[str, float]:
        """A copy of the parameter values."""
        return dict(self._params)

    def with_params(self, **values: float) -> Model:
        """Return the model with other parameter values. Nothing is compiled again.

        Parameters
        ----------
        **values : float
            The new values, by name.

        Returns
        -------
        Model
        """
        changed = copy.copy(self)
        known = _by_name("params", values, self._params)
        changed._params = self._params | {key: checks.number(f"Parameter {key!r}", known[key]) for key in known}
        changed.unset = tuple(key for key in self.unset if key not in known)
        return changed

    def with_hold(self, hold: Hold | Mapping[str, Hold]) -> Model:
        """Return the model with inputs that move otherwise between the rows of a log.

        Parameters
        ----------
        hold : {"zero", "linear", "cubic"} or mapping of input name to these

        Returns
        -------
        Model
        """
        changed = copy.copy(self)
        changed.dynamics = dataclasses.replace(self.dynamics, degrees=self._degrees(hold))
        return changed

    def drift(self, t: float, x: Vector, u: Vector | None = None) -> Array:
        """Return the drift at a point, in Ito form whatever the model's calculus.

        Parameters
        ----------
        t : float
        x : array_like or mapping
            The states, in their order or by name.
        u : array_like or mapping, optional
            The inputs. Zero by default.

        Returns
        -------
        ndarray, shape (state,)
        """
        return self.dynamics.drift(*model_arguments(self, t, x, u))

    def diffusion(self, t: float, x: Vector, u: Vector | None = None) -> Array:
        """Return the diffusion at a point.

        Parameters
        ----------
        t : float
        x : array_like or mapping
            The states, in their order or by name.
        u : array_like or mapping, optional
            The inputs. Zero by default.

        Returns
        -------
        ndarray, shape (state, noise)
        """
        return self.dynamics.diffusion(*model_arguments(self, t, x, u))

    def linearize(self, x: Vector, u: Vector | None = None, t: float = 0) -> Linearization:
        """Return the exact derivatives of the Ito drift at a point, with the drift and the diffusion there.

        Bounds play no part. At a switch such as `numpy.where`, the derivative is that of the branch which holds.

        Parameters
        ----------
        x : array_like or mapping
            The states, in their order or by name.
        u : array_like or mapping, optional
            The inputs. Zero by default.
        t : float, optional

        Returns
        -------
        Linearization
            With `A` (state, state), `B` (state, input), the diffusion `G` and the `drift`. Its ``to_control()``
            gives a python-control `StateSpace`.
        """
        point = model_arguments(self, t, x, u)
        return linearization(self.dynamics.drift, self.dynamics.diffusion, point, self.states, self.inputs)

    def __repr__(self) -> str:
        return f"Model(states={self.states}, inputs={self.inputs}, noises={self.noises}, params={self._params})"

    def _trace_equation(self, drift: ModelFunction, diffusion: ModelFunction | None) -> tuple[Formula, Formula]:
        count = len(self.states)
        a = trace("the drift", drift, *sample_arguments(self))
        b = trace("the diffusion", diffusion or (lambda t, x, u, p: np.zeros((count, 0))), *sample_arguments(self))
        if a.shape not in ((count,), (count, 1)) and not (count == 1 and a.shape == ()):
            raise InputError(f"The drift has shape {a.shape}, but {count} states need shape ({count},).")
        if count == 1 and b.shape in ((), (1,)):
            b = dataclasses.replace(b, shape=(1, 1))
        if len(b.shape) != 2 or b.shape[0] != count:
            raise InputError(
                f"The diffusion has shape {b.shape}, but must be states by noises: ({count}, 1) for one "
                f"noise that all states share, or ({count}, {count}) from np.diag for one noise each."
            )
        return dataclasses.replace(a, shape=(count,)), b

    def _turns(self, wrap: Mapping[str, float]) -> tuple[float, ...]:
        turns = {name: checks.positive(f"The wrap of {name!r}", turn) for name, turn in wrap.items()}
        for name in turns:
            if np.isfinite(self.bounds[name]).any():
                raise InputError(f"The state {name!r} has both a wrap and a bound, but a circle has no ends. Keep one.")
        return tuple(turns.get(name, 0.0) for name in self.states)

    def _degrees(self, hold: Hold | Mapping[str, Hold]) -> tuple[int, ...]:
        holds = dict.fromkeys(self.inputs, hold) if isinstance(hold, str) else _by_name("hold", hold, self.inputs)
        return tuple(DEGREES[checks.choice("hold", holds.get(name, "zero"), DEGREES)] for name in self.inputs)


def _names(what: str, names: Sequence[str] | int, letter: str, most: int) -> tuple[str, ...]:
    size = names if isinstance(names, int) else len(names)
    if size > most:
        raise InputError(f"The model has {size} {what}, and the limit is {most}.")
    if isinstance(names, int):
        return tuple(f"{letter}{index + 1}" for index in range(names))
    names = (names,) if isinstance(names, str) else tuple(names)
    for index, name in enumerate(names):
        if not isinstance(name, str) or not name or name in names[:index]:
            raise InputError(f"The {what} need distinct, non-empty names, which {name!r} is not.")
    return names


def _listed(what: str, names: Any) -> Iterable[Any]:
    if not isinstance(names, Iterable):
        raise InputError(f"{what} must be a list of names, not {names!r}.")
    return [names] if isinstance(names, str) else names


def _by_name(what: str, given: Mapping[str, _Value] | None, names: Iterable[str]) -> dict[str, _Value]:
    known = checks.mapping(what, given)
    for key in known:
        if key not in names:
            raise InputError(f"{key!r} in {what} is not in the model. {suggest(key, names)}")
    return known


def interval(name: str, pair: Any) -> tuple[float, float]:
    """Check a pair of bounds, in which None is an open end."""
    try:
        lower, upper = (
            open_end if end is None else float(end) for end, open_end in zip(pair, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise InputError(f"The bounds of {name!r} must be (min, max) with min <= max, not {pair!r}.")
    return lower, upper


def parameter_values(model: Model) -> Array:
    """Return the parameters in the order in which formulas take them."""
    return np.array(list(model.params.values()))


def bounds_of(model: Model, names: Sequence[str]) -> Array:
    """Return the lower and upper bounds of these states or inputs, as two rows."""
    return np.array([model.bounds[name] for name in names]).reshape(-1, 2).T


def model_arguments(model: Model, t: float, x: Vector, u: Vector | None) -> tuple[float, Array, Array, Array]:
    """Check a user's point, and return it as a formula's (t, x, u, p). Inputs are zero by default."""
    inputs = np.zeros(len(model.inputs)) if u is None else checks.vector("u", u, model.inputs)
    return checks.number("t", t), checks.vector("x", x, model.states), inputs, parameter_values(model)


def sample_arguments(model: Model) -> tuple[float, Array, Array, dict[str, float]]:
    """Return a (t, x, u, p) within the bounds at which to check a trace. Its values are merely not special."""

    def values(names: Sequence[str]) -> Array:
        return np.clip(0.37 + 0.11 * np.arange(len(names)), *bounds_of(model, names))

    return 0.23, values(model.states), values(model.inputs), model.params


def trace_vector(model: Model, what: str, function: ModelFunction | float, size: int | None = 1) -> Formula:
    """Record a function of (t, x, u, p), or a constant, with `size` values; None takes any number of them."""
    formula = trace(what, function if callable(function) else lambda t, x, u, p: function, *sample_arguments(model))
    if len(formula.shape) > 1 or size not in (None, len(formula.outputs)):
        wanted = {None: "a list of numbers", 1: "one number"}.get(size, f"{size} numbers")
        raise InputError(f"{what} gives shape {formula.shape}, but must give {wanted}.")
    return dataclasses.replace(formula, shape=(len(formula.outputs),))


def require_values(model: Model) -> None:
    """Refuse to run a model that still waits for a log to give a parameter."""
    for name in model.unset:
        raise InputError(
            f"The parameter {name!r} has no value: it comes from the column {model.param_columns[name]!r} of a log. "
            f"Give it one for this run, with with_params({name}=...) or --set {name}=..."
        )


def require_model(model: object) -> None:
    """Refuse anything but a `Model`."""
    if isinstance(model, Model):
        return
    if is_system(model):
        raise InputError(
            f"model must be an sde.Model, not {type(model).__name__}. Convert a python-control system with "
            "sde.Model.from_control(system, diffusion)."
        )
    raise InputError(
        f"model must be an sde.Model, not {type(model).__name__}. Of a study, pass .model. "
        "Write a linear system as sde.Model(lambda t, x, u, p: A @ x + B @ u, states=..., inputs=...)."
    )
