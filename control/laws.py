"""Feedback laws with parameters: the user's own, and the controller that runs any of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..engine import checks
from ..engine.caching import built_once, exclusive, lazy
from ..engine.checks import Array
from ..engine.compiler import Kernel, Program
from ..engine.compiler.formula import Formula, Symbolic, ca, clip, column, split, symbols
from ..engine.compiler.tracing import trace
from ..engine.errors import InputError
from ..sde.model import sample_arguments
from .controller import Controller, fields_for
from .problem import Problem

# A function of the time, the states, the law's memory and its parameters.
LawFunction = Callable[[float, Array, Array, dict[str, float]], ArrayLike]


@dataclass(frozen=True)
class Law:
    """Your own feedback law, such as a PID, for `gradient` to tune or for `evaluate` to run compiled.

    Parameters
    ----------
    output : callable
        The inputs, as a function of ``(t, x, memory, params)``. They are clipped to their bounds.
    params : mapping of str to float
        The first guess. Its size also sets the scale of each parameter's search.
    memory : sequence of float
        The first value of what the law remembers between periods.
    update : callable, optional
        The next memory, as a function of the same arguments.

    Examples
    --------
    >>> pi = Law(
    ...     lambda t, x, memory, k: -k["p"] * x[0] - k["i"] * memory[0],
    ...     {"p": 1.0, "i": 0.1},
    ...     memory=[0],
    ...     update=lambda t, x, memory, k: memory + 0.05 * x[0],
    ... )
    """

    output: LawFunction
    params: Mapping[str, float] = field(default_factory=dict)
    _: KW_ONLY
    memory: Sequence[float] = ()
    update: LawFunction | None = None


@built_once
def _kernel(law: Formula) -> Kernel:
    program, (_, states, remembered, weights) = Program(), law.sizes
    t, own = split(program.shared("weights", 1 + weights), 1, weights)
    program.write("result", law.symbolic(t, program.read("x", states), program.read("memory", remembered), own))
    return program.compile()


@dataclass(kw_only=True, eq=False)
class Feedback(Controller):
    """A formula of (t, x, memory, weights) that gives the inputs and the next memory.

    Attributes
    ----------
    params : dict of str to ndarray
        For `lqr` and an affine `gradient`, the "gain" (period, input, state) and the "offset"
        (period, input) of ``u = gain @ x + offset``. For a `Law`, its tuned values.
    law, weights, first_memory
        The formula and its arguments. They may change.
    """

    kind = "feedback"

    params: dict[str, Any] = field(repr=False)
    law: Formula = field(repr=False)
    weights: Array = field(repr=False)  # one row for each period, or one for all time
    first_memory: Array = field(repr=False)

    @lazy
    def _compiled(self) -> Kernel:
        return _kernel(self.law)

    def act(self, t: float, cloud: Array, memory: Array | None, threads: int) -> tuple[Array, Array | None]:
        weights = self.weights[self._period_at(t) if len(self.weights) > 1 else 0]
        arrays = {"x": cloud[0], "memory": self.first_memory[:, None] if memory is None else memory}
        result = self._compiled(cloud.shape[2], arrays | {"weights": [t, *weights]}, threads=threads)["result"]
        return np.clip(result[: len(self.inputs)], *self.bounds), result[len(self.inputs) :]

    def stored(self) -> dict[str, Any]:
        params = list(self.params.items())
        return {"law": self.law, "weights": self.weights, "first_memory": self.first_memory, "params": params}

    @classmethod
    def restored(cls, content: dict[str, Any], common: dict[str, Any]) -> Self:
        law, weights, memory = content["law"], content["weights"], content["first_memory"]
        fits = law.sizes == (1, len(common["states"]), *memory.shape, *weights.shape[1:]) and weights.ndim == 2
        if (
            not fits
            or law.shape != (len(common["inputs"]) + len(memory),)
            or len(weights) not in (1, len(common["times"]) - 1)
        ):
            raise ValueError("the law does not fit its weights")
        return cls(params=dict(content["params"]), law=law, weights=weights, first_memory=memory, **common)


def bounded_law(problem: Problem, arguments: list[Symbolic], u: Symbolic, memory: Any = ()) -> Formula:
    """Return a law's formula. The bounds are inside it, so that gradients feel them."""
    low, high = problem.limits[..., 0].tolist()
    return Formula.of(arguments, column(clip(u, low, high), *memory))


@exclusive
def affine_feedback(problem: Problem, method: str, gains: Array, offsets: Array) -> Feedback:
    """Return the controller u = gain @ x + offset, with one pair for each period."""
    _, inputs, states = gains.shape
    arguments = _, x, _, weights = symbols(1, states, 0, inputs * (states + 1))
    law = bounded_law(problem, arguments, ca.reshape(weights, states + 1, inputs).T @ column(x, 1))
    return Feedback(
        params={"gain": gains, "offset": offsets},
        law=law,
        weights=np.dstack([gains, offsets]).reshape(len(gains), -1),
        first_memory=np.zeros(0),
        **fields_for(problem, method),
    )


def no_feedback(problem: Problem) -> Feedback:
    """Return the controller that leaves every input at zero, or at its nearest bound."""
    shape = 1, len(problem.model.inputs), len(problem.model.states)
    return affine_feedback(problem, "none", np.zeros(shape), np.zeros(shape[:2]))


@exclusive
def own_feedback(problem: Problem, law: Law, method: str) -> Feedback:
    """Trace a user's law."""
    params = {
        name: checks.number(f"The law's parameter {name!r}", value)
        for name, value in checks.mapping("The law's params", law.params).items()
    }
    memory, (t, x, _, _) = checks.array("The law's memory", law.memory).ravel(), sample_arguments(problem.model)
    arguments, results = symbols(1, len(x), len(memory), len(params)), []
    update = law.update or (lambda t, x, memory, params: memory)
    for name, function, size in (("output", law.output, len(problem.model.inputs)), ("update", update, len(memory))):
        formula = trace(f"the law's {name}", function, t, x, memory, params)
        if len(formula.outputs) != size:
            raise InputError(f"The law's {name} gives {len(formula.outputs)} values, but must give {size}.")
        results.append(column(formula.symbolic(*arguments)))
    return Feedback(
        params=params,
        law=bounded_law(problem, arguments, results[0], results[1:]),
        weights=np.array([list(params.values())]),
        first_memory=memory,
        **fields_for(problem, method),
    )


@dataclass(kw_only=True, eq=False)
class PlainFunction(Controller):
    """A user's function of (t, x), called once for each path. It is not traced, so it may do anything."""

    function: Callable[[float, Array], Any]

    def act(self, t: float, cloud: Array, memory: Array | None, threads: int) -> tuple[Array, Array | None]:
        results = [self.function(t, x) for x in cloud[0].T.copy()]
        u = checks.array("The controller's result", results, blanks=True).reshape(len(results), -1).T
        if len(u) != len(self.inputs):
            raise InputError(f"The controller gives {len(u)} values, but the inputs are {list(self.inputs)}.")
        return np.clip(u, *self.bounds), None

    def stored(self) -> dict[str, Any]:
        raise InputError("A plain function cannot be saved. Write it as a control.Law.")

    @classmethod
    def restored(cls, content: dict[str, Any], common: dict[str, Any]) -> Self:
        raise ValueError("a plain function is never saved")
