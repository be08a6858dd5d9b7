"""Feedback laws with parameters: the user's own, and the controller that runs any of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..engine import checks
from ..engine.caching import built_once, exclusive
from ..engine.checks import Array
from ..engine.compiler import CompiledRoutine, Job, Program
from ..engine.compiler.formula import Formula, ca, column, split, symbols
from ..engine.compiler.tracing import trace
from ..engine.errors import InputError
from ..engine.pickling import Portable
from ..sde.model import sample_arguments
from .controller import Common, Controller, common_fields
from .forecast import Forecast
from .problem import Problem
from .step import BoundStep, ControlStep, Use, step_after_python

# A function of the time, the states, the law's memory and its parameters.
LawFunction = Callable[[float, Array, Array, dict[str, float]], ArrayLike]


@dataclass(frozen=True)
class Law(Portable):
    """Your own feedback law, such as a PID, for `gradient` to tune or for `evaluate` to run compiled.

    Parameters
    ----------
    output : callable
        The chosen inputs, as a function of ``(t, x, memory, params)``. They are clipped to their limits.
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
def _step(law: Formula, states: int, inputs: int, scheduled: bool) -> CompiledRoutine:
    """The weights are `scheduled` if each period has its own. A law that sees the last input has two sets of them."""
    _, seen, remembered, size = law.sizes
    program = Program()
    t = program.instant(program.shared("now", 1))
    result = law.symbolic(
        t, program.read("x", seen), program.read("memory", remembered), program.shared("weights", size)
    )
    for name, values in zip(("wanted", "next memory"), split(program.variable(column(result)), inputs, remembered)):
        program.write(name, values)

    step = ControlStep(states, inputs)
    sees_held = seen > states
    table = step.routine.field("weights", "table", size * (1 + sees_held), "periods")
    weights = table[step.period_of_design() if scheduled else 0].part(0, size)
    arrays = {
        "now": step.now,
        "x": step.seen(sees_held),
        "memory": step.state.memory,
        "weights": weights[step.routine.index(step.follows, 1)] if sees_held else weights,
        "wanted": step.wanted,
        "next memory": step.next_memory,
    }
    step.routine.launch("law", program.compile(), arrays, paths=step.paths)
    return step.finish()


class SavedFeedback(TypedDict):
    """A `Feedback` in a file."""

    law: Formula
    weights: Array
    opening: NotRequired[Array | None]
    first_memory: Array
    params: list[tuple[str, Array | float]]


@dataclass(kw_only=True, eq=False)
class Feedback(Controller):
    """A formula of (t, x, memory, weights) that gives the inputs and the next memory.

    Attributes
    ----------
    params : dict of str to ndarray
        For `lqr`, `ilqg` and an affine `gradient`, the "gain" (period, input, state) and the "offset" (period, input)
        of ``u = gain @ x + offset``. With costs on moves or slew limits, ``held_gain @ last_u`` is added. For a `Law`,
        its tuned values.
    law, weights, opening, first_memory
        The formula and its arguments. They may change.
    """

    kind = "feedback"

    params: dict[str, Any] = field(repr=False)
    law: Formula = field(repr=False)
    weights: Array = field(repr=False)  # one row for each period, or one for all time
    # For a law whose x ends with the last input: the weights to use, with zeros for that, when there was none.
    opening: Array | None = field(default=None, repr=False)
    first_memory: Array = field(repr=False)

    @property
    def operations(self) -> int:
        return len(self.law.nodes)

    @property
    def _first_memory(self) -> Array:
        return self.first_memory

    def program(self, use: Use) -> Job:
        routine = _step(self.law, len(self.states), len(self.inputs), len(self.weights) > 1)
        weights = self.weights if self.opening is None else np.hstack([self.opening, self.weights])
        return Job(routine, {"weights": weights}, {"periods": len(weights)})

    def affine(self, periods: int, seen: int) -> Affine:
        """Return what `affine_feedback` was given, for so many periods and so many values seen. This may change.

        Parameters
        ----------
        periods, seen : int

        Returns
        -------
        Affine
        """
        weights, own = self.weights.take(range(periods), axis=0, mode="clip"), self.law.sizes[1]
        matrix, more = weights[:, :-own].reshape(periods, -1, own + 1), ((0, 0), (0, seen - own))
        return Affine(np.pad(matrix[..., :-1], ((0, 0), *more)), matrix[..., -1], np.pad(weights[:, -own:], more))

    def stored(self) -> SavedFeedback:
        return SavedFeedback(
            law=self.law,
            weights=self.weights,
            opening=self.opening,
            first_memory=self.first_memory,
            params=list(self.params.items()),
        )


def restored_feedback(content: SavedFeedback, common: Common) -> Feedback:
    """Return a saved controller, or raise ValueError if its parts do not fit."""
    law = content["law"]
    weights = content["weights"]
    opening = content.get("opening")
    first = content["first_memory"]
    seen = len(common["states"]) + (0 if opening is None else len(common["inputs"]))
    if (
        law.sizes != (1, seen, *first.shape, *weights.shape[1:])
        or law.shape != (len(common["inputs"]) + len(first),)
        or weights.ndim != 2
        or len(weights) not in (1, len(common["times"]) - 1)
        or (opening is not None and opening.shape != weights.shape)
    ):
        raise ValueError("the law does not fit its weights")
    params = dict(content["params"])
    return Feedback(params=params, law=law, weights=weights, opening=opening, first_memory=first, **common)


class Affine(NamedTuple):
    """``u = gains @ seen + offsets`` in each period, where `seen` is the state and, if it matters, the last input.

    `centres` is where `seen` is expected. An angle counts within half a turn of that.
    """

    gains: Array
    offsets: Array
    centres: Array

    def opened(self, states: int) -> Affine:
        """Return the law for when there was no last input, for which the expected one stands in."""
        expected = np.einsum("kus,ks->ku", self.gains[..., states:], self.centres[:, states:])
        return Affine(self.gains, self.offsets + expected, self.centres)


@exclusive
def affine_feedback(problem: Problem, method: str, law: Affine, opening: Affine | None = None) -> Feedback:
    """Return the controller of an affine law. `opening` serves a call that follows no other."""
    (periods, inputs, seen), states = law.gains.shape, len(problem.model.states)
    arguments = _, x, _, weights = symbols(1, seen, 0, inputs * (seen + 1) + seen)
    matrix, centre = split(weights, inputs * (seen + 1), seen)
    output = ca.reshape(matrix, seen + 1, inputs).T @ column(problem.model.space.nearest(x, centre), 1)

    def flat(each: Affine) -> Array:
        return np.hstack([np.dstack([each.gains, each.offsets]).reshape(periods, -1), each.centres])

    params = {"gain": law.gains[..., :states], "offset": law.offsets}
    return Feedback(
        params=params | ({"held_gain": law.gains[..., states:]} if seen > states else {}),
        law=Formula.of(arguments, output),
        weights=flat(law),
        opening=flat(opening or law.opened(states)) if seen > states else None,
        first_memory=np.zeros(0),
        **common_fields(problem, method),
    )


def no_feedback(problem: Problem, u: Array | None = None) -> Feedback:
    """Return the controller that holds an input: by default zero, or the nearest bound."""
    gains = np.zeros((1, len(problem.inputs), len(problem.model.states)))
    return affine_feedback(problem, "none", Affine(gains, problem.rest.T if u is None else u[None], gains[:, 0]))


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
    for name, function, size in (("output", law.output, len(problem.inputs)), ("update", update, len(memory))):
        formula = trace(f"the law's {name}", function, t, x, memory, params)
        if len(formula.outputs) != size:
            raise InputError(f"The law's {name} gives {len(formula.outputs)} values, but must give {size}.")
        results.append(column(formula.symbolic(*arguments)))
    return Feedback(
        params=params,
        law=Formula.of(arguments, column(*results)),
        weights=np.array([list(params.values())]),
        first_memory=memory,
        **common_fields(problem, method),
    )


@dataclass(kw_only=True, eq=False)
class PlainFunction(Controller, Portable):
    """A user's function of (t, x), called once for each path. It is not traced, so it may do anything."""

    in_python = True

    function: Callable[[float, Array], Any]

    def program(self, use: Use) -> Job:
        return Job(step_after_python(len(self.states), len(self.inputs), 0), {}, {})

    def _prepare(self, bound: BoundStep, t: float, cloud: Array, forecast: Forecast) -> None:
        results = [self.function(t, x) for x in cloud[0].T.copy()]
        u = checks.array("The controller's result", results, blanks=True).reshape(len(results), -1).T
        if len(u) != len(self.inputs):
            raise InputError(f"The controller gives {len(u)} values, but the inputs are {list(self.inputs)}.")
        bound.wanted[:] = u

    def stored(self) -> Mapping[str, object]:
        raise InputError("A plain function cannot be saved. Write it as a control.Law.")
