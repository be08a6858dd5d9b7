"""Systems from and to python-control, which is no dependency and is imported only to build a `StateSpace`."""

from __future__ import annotations

import importlib
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from ..engine.caching import built_once
from ..engine.checks import Array
from ..engine.compiler.formula import Formula, ca, column, symbols
from ..engine.compiler.tracing import trace
from ..engine.errors import InputError, listing, state_text

# One of python-control's classes, which cannot be named without importing it.
System = Any
SystemFunction = Callable[[float, Array, Array, Mapping[str, object]], Array]


@dataclass(frozen=True, eq=False)
class Linearization:
    """A model near a point ``(x0, u0)``: ``dx = (drift + A (x - x0) + B (u - u0)) dt + G dW``.

    Attributes
    ----------
    A : ndarray, shape (state, state)
        The derivative of the Ito drift by the states.
    B : ndarray, shape (state, input)
        Its derivative by the inputs, known ones included.
    G : ndarray, shape (state, noise)
        The diffusion at the point.
    drift : ndarray, shape (state,)
        The drift at the point, which is zero at an equilibrium.
    states, inputs : tuple of str
        The model's names.
    """

    A: Array
    B: Array
    G: Array
    drift: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]

    def to_control(self) -> System:
        """Return `A` and `B` as a python-control system in the deviations from the point, without `drift` and `G`.

        Returns
        -------
        control.StateSpace
            In continuous time, with the states as its outputs. It has the model's names, but with an underscore
            for each dot, which python-control forbids.
        """
        try:
            state_space = importlib.import_module("control").StateSpace
        except (ImportError, AttributeError) as error:
            raise ImportError(
                "to_control needs the package python-control. Run `pip install control`, and see that no file or "
                "folder of your own named control hides it."
            ) from error
        states = [name.replace(".", "_") for name in self.states]
        inputs = [name.replace(".", "_") for name in self.inputs]
        if len({*states, *inputs}) < len(states + inputs):
            raise InputError("python-control forbids dots in names, and two names differ only in those. Rename one.")
        matrices = self.A, self.B, np.eye(len(states)), np.zeros(self.B.shape)
        labels = {"states": states, "inputs": inputs, "outputs": states}
        try:
            return state_space(*matrices, dt=0, remove_useless_states=False, **labels)
        except ValueError as error:
            # Version 0.10 takes a matrix of shape (1, 0) for one of shape (0, 0).
            if self.B.shape != (1, 0):
                raise
            raise InputError(
                "python-control cannot hold a system with one state and no input. Give the model an input, or use "
                "A itself."
            ) from error


def linearization(
    drift: Formula, diffusion: Formula, point: tuple[Any, ...], states: tuple[str, ...], inputs: tuple[str, ...]
) -> Linearization:
    """Differentiate the drift at a point (t, x, u, p), and refuse anything that is not finite there."""
    value, noise, slopes = drift(*point), diffusion(*point), _slopes(drift)(*point)
    names = states + inputs
    faults = [f"the drift of {states[row]!r}" for row in np.flatnonzero(~np.isfinite(value))]
    faults += [f"the diffusion of {states[row]!r}" for row in np.flatnonzero(~np.isfinite(noise).all(axis=1))]
    faults += [
        f"the derivative of the drift of {states[row]!r} by {names[by]!r}"
        for row, by in np.argwhere(~np.isfinite(slopes))
    ]
    if faults:
        raise InputError(
            f"Cannot linearize at {state_text(names, [*point[1], *point[2]])}: {faults[0]} is not finite there. "
            "Choose a point inside the model's domain, away from poles and from the zero of a root."
        )
    return Linearization(slopes[:, : len(states)], slopes[:, len(states) :], noise, value, states, inputs)


@built_once
def _slopes(drift: Formula) -> Formula:
    _, x, u, _ = point = symbols(*drift.sizes)
    return Formula.of(point, ca.jacobian(drift.symbolic(*point), column(x, u)), matrix=True)


def is_system(value: object, kind: str = "InputOutputSystem") -> bool:
    """Tell whether a value is of python-control's class of this name."""
    return any(base.__name__ == kind and base.__module__.startswith("control.") for base in type(value).__mro__)


def model_options(system: System, diffusion: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of the `Model` that has a system's dynamics."""
    realised = _realised(system)
    states = _labels("states", options.get("states"), realised.state_labels, realised.nstates)
    inputs = _labels("inputs", options.get("inputs"), realised.input_labels, realised.ninputs)
    if not _count(states):
        raise InputError(
            "The system has no states, so it has no differential equation. Connect a static system to one with "
            "dynamics, or give states= if an update function leaves their number open."
        )
    values = realised.params | checks.mapping("params", options.get("params"))
    update = _block(realised, values).update
    params = _parameters(update, values, _count(states), _count(inputs))
    return {
        **options,
        "drift": lambda t, x, u, p: update(t, x, u, values | p),
        "diffusion": _diffusion(diffusion, values, _count(states)),
        "states": states,
        "inputs": inputs,
        "params": params,
    }


def _realised(system: System) -> System:
    """Return a continuous-time system with an update function."""
    if not (is_system(system, "NonlinearIOSystem") or is_system(system, "TransferFunction")):
        raise InputError(
            f"system must be python-control's StateSpace, TransferFunction or NonlinearIOSystem, not "
            f"{type(system).__name__}. Build one with control.ss, control.tf or control.nlsys."
        )
    if system.isdtime(strict=True):
        raise InputError(
            f"The system is in discrete time (dt = {system.dt}), but a model is a differential equation. Give the "
            "continuous-time system; filters and controllers sample it themselves."
        )
    if not is_system(system, "TransferFunction"):
        return system
    try:
        return system.to_ss()
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"python-control cannot realise the transfer function: {str(error).rstrip('.')}. It must be proper, and "
            "with several inputs or outputs it needs `pip install slycot`. Or give a StateSpace."
        ) from error


def _count(names: Any) -> int:
    if isinstance(names, int):
        return names
    return 1 if isinstance(names, str) else len(names)


def _labels(what: str, given: Any, labels: list[str], size: int | None) -> Any:
    """Return the user's names, or else the system's. A size of None is one that the system leaves open."""
    if given is None:
        if len(labels) != (size or 0):
            raise InputError(f"The system's {size} {what} share the labels {listing(labels)}. Name them with {what}=.")
        return labels
    if size is not None and _count(given) != size:
        raise InputError(f"{what}= gives {_count(given)} {what}, but the system has {size}. Give one name for each.")
    return given


def _parameters(update: SystemFunction, values: Mapping[str, object], states: int, inputs: int) -> dict[str, float]:
    """Return the values that become the model's parameters. The others stay as they are."""
    params = {
        name: float(value)
        for name, value in values.items()
        if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    }
    try:
        trace("the drift", lambda t, x, u, p: update(t, x, u, values | p), *_sample(states, inputs), params)
    except InputError:
        # A whole number may be a count or an index, which a symbol cannot be. Any other fault shows again in Model.
        return {name: value for name, value in params.items() if not isinstance(values[name], numbers.Integral)}
    return params


def _sample(*sizes: int) -> list[Any]:
    """Return a time and vectors of these sizes at which to check a trace. The values are merely not special."""
    return [0.23, *(np.linspace(0.37, 0.89, size) for size in sizes)]


def _diffusion(given: Any, values: Mapping[str, object], states: int) -> Callable[..., Any] | None:
    if given is None:
        return None
    if callable(given):
        return lambda t, x, u, p: given(t, x, u, values | p)
    matrix = checks.array("diffusion", given)
    if matrix.shape in ((), (states,)):
        if (matrix < 0).any():
            raise InputError(f"diffusion holds the sd {matrix.min():g}. Give sds of zero or more, or a matrix.")
        matrix = matrix * np.eye(states)
    if matrix.ndim != 2 or len(matrix) != states:
        raise InputError(
            f"diffusion has shape {matrix.shape}, but the system has {states} states. Give one sd for all, one for "
            "each state, or a matrix of states by noises."
        )
    return lambda t, x, u, p: matrix


class _Block(NamedTuple):
    """A system's two functions of (t, x, u, params), each of which gives a vector."""

    update: SystemFunction
    output: SystemFunction


def _block(system: System, values: Mapping[str, object]) -> _Block:
    if is_system(system, "StateSpace"):
        a, b, c, d = (checks.array(f"The system's matrix {name}", getattr(system, name)) for name in "ABCD")
        return _Block(lambda t, x, u, p: a @ x + b @ u, lambda t, x, u, p: c @ x + d @ u)
    if is_system(system, "InterconnectedSystem"):
        diagram = _Diagram(system, system.params | values)
        return _Block(diagram.update, diagram.output)
    output = system.outfcn or (lambda t, x, u, p: x[: system.noutputs])
    return _Block(
        lambda t, x, u, p: np.ravel(system.updfcn(t, x, u, system.params | p)),
        lambda t, x, u, p: np.ravel(output(t, x, u, system.params | p)),
    )


class _Diagram:
    """An interconnected system. Its own functions fill float arrays and compare signals, so they take no symbols."""

    def __init__(self, system: System, values: Mapping[str, object]) -> None:
        self._system = system
        self._blocks = [_block(part, values) for part in system.syslist]
        self._size = len(system.connect_map)

        # Without an algebraic loop, the signals forget the guess from which they are propagated.
        sample = _sample(system.nstates, system.ninputs, self._size)
        settled = trace("the subsystems' outputs", lambda t, x, u, guess: self._feeds(t, x, u, values, guess), *sample)
        if settled.uses(3):
            raise InputError(
                f"The system {system.name!r} has an algebraic loop: a signal depends on itself with no state in "
                "between. Put a lag in the loop, or solve for the signal in one update function."
            )

    def update(self, t: float, x: Array, u: Array, p: Mapping[str, object]) -> Array:
        feeds = self._feeds(t, x, u, p, np.zeros(self._size))
        return self._stacked([block.update for block in self._blocks], t, x, feeds, p)

    def output(self, t: float, x: Array, u: Array, p: Mapping[str, object]) -> Array:
        feeds = self._feeds(t, x, u, p, np.zeros(self._size))
        outputs = self._stacked([block.output for block in self._blocks], t, x, feeds, p)
        return self._system.output_map @ np.concatenate([outputs, feeds])

    def _feeds(self, t: float, x: Array, u: Array, p: Mapping[str, object], guess: Array) -> Array:
        """Return the subsystems' inputs. Each pass carries the signals through one more subsystem."""
        external = self._system.input_map @ u
        feeds = external + guess
        for _ in range(len(self._blocks) + 1):
            outputs = self._stacked([block.output for block in self._blocks], t, x, feeds, p)
            feeds = external + self._system.connect_map @ outputs
        return feeds

    def _stacked(
        self, functions: list[SystemFunction], t: float, x: Array, feeds: Array, p: Mapping[str, object]
    ) -> Array:
        """Call one function for each subsystem, on its own states and inputs, and join the results."""
        system = self._system
        results = [
            function(t, x[state : state + part.nstates], feeds[feed : feed + part.ninputs], system.params | p)
            for function, part, state, feed in zip(functions, system.syslist, system.state_offset, system.input_offset)
        ]
        return np.concatenate(results)
