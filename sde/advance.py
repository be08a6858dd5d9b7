"""The one loop that carries something through an interval of time, and the one controller of its steps.

A `Carrier` is what moves: a path, a Gaussian or a plan. It brings its rules for a step, and the loop chooses the steps'
lengths, tries them, and tells the carrier which to keep.
"""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ..engine.compiler import Program
from ..engine.compiler.formula import Symbolic, ca

_LEAST_GROWTH, _MOST_GROWTH = 0.1, 4


class Pace(NamedTuple):
    """How a rule's error steers its steps."""

    power: int  # of the step, with which the error grows
    aim: float  # the share of the allowed error at which the next step aims
    overrun: float  # that leaves room for a step longer by this share, where that saves one in the interval
    # Whether steps share the rest of the interval evenly. Otherwise only the last one is cut short.
    even: bool


class Attempt(NamedTuple):
    """A step that has been tried: its error over what is allowed, and a way to `keep` it where it is taken.

    `keep` is also told where the step is taken although its error is too large.
    """

    error: Symbolic
    keep: Callable[[Symbolic, Symbolic], None]


class Rule(NamedTuple):
    """A way to `attempt` a step from the time elapsed and the step's length, with the variable for its next length."""

    attempt: Callable[[Symbolic, Symbolic], Attempt]
    pace: Pace
    next_step: Symbolic


class Way(NamedTuple):
    """How far a carrier has come through an interval."""

    elapsed: Symbolic
    length: Symbolic

    @property
    def rest(self) -> Symbolic:
        """The time that is left."""
        return self.length - self.elapsed


class Carrier(abc.ABC):
    """What the loop moves. It has its `rules`, a variable that counts its `attempts`, and a condition to be `alive`."""

    rules: Sequence[Rule]
    attempts: Symbolic
    alive: Symbolic
    # Appends what happens before the first step and after each attempt, and returns the longest next step.
    between: Callable[[Way], Symbolic] | None = None

    @abc.abstractmethod
    def least_step(self, way: Way) -> Symbolic:
        """Return the step that is taken whatever its error."""

    def choose(self, active: Symbolic, room: Symbolic) -> list[Symbolic]:
        """Tell for each rule whether it takes the next step, which may be as long as `room`."""
        return [active]


def advance_on_grid(
    program: Program, attempt: Callable[[Symbolic, Symbolic], Attempt], step: Symbolic, steps: Symbolic, judged: bool
) -> Symbolic:
    """Take equal steps. If they are `judged`, a path leaves off at the first that fails. Return the time it reached."""
    elapsed = program.variable(0, constant=True)
    on_grid = program.variable(1, constant=True) if judged else ca.SX(1)
    with program.loop(steps, "attempts") as number:
        error, keep = attempt(number * step, step)
        if judged:
            program.set((on_grid, ca.logic_and(on_grid, error <= 1)))
            program.set((elapsed, ca.if_else(on_grid, step * (number + 1), elapsed)))
        keep(on_grid, ca.SX(0))
    return elapsed if judged else step * steps


def advance(program: Program, carrier: Carrier, length: Symbolic, longest: Symbolic, elapsed: Symbolic = 0) -> Way:
    """Go from the time `elapsed` to the end of an interval, in steps that follow the error of the last attempt."""
    way = Way(program.variable(elapsed, constant=True), length)
    going = ca.logic_and(way.rest > 0, carrier.alive) if carrier.between is None else program.variable(1, True)
    with program.loop_while(going, "attempts"):
        if carrier.between is not None:
            longest = program.variable(_at_most(carrier.between(way), longest), constant=True)
            program.set((going, going * (way.rest > 0) * carrier.alive))
        choices = carrier.choose(program.variable(going, constant=True), _at_most(way.rest, longest))
        for rule, chosen in zip(carrier.rules, choices):
            always = len(choices) == 1 and carrier.between is None
            with contextlib.nullcontext() if always else program.when(chosen):
                _try_step(program, carrier, rule, chosen, way, longest)
    return way


def _try_step(program: Program, carrier: Carrier, rule: Rule, active: Symbolic, way: Way, longest: Symbolic) -> None:
    """Try one step of a rule on the `active` paths, and choose the next: h (aim / error)^(1 / power)."""
    power, aim, overrun, even = rule.pace
    least = carrier.least_step(way)
    wanted = _at_most(_at_least(rule.next_step, least), longest)
    count = _at_least(ca.ceil(way.rest / wanted - ca.if_else(wanted < longest, overrun, 1e-6)), 1)
    count = program.variable(count, constant=True)
    is_least = program.variable(wanted <= least, constant=True)
    h = way.rest / count if even else ca.if_else(count > 1, wanted, way.rest)
    h = program.variable(ca.if_else(active, h, longest), constant=True)

    error, keep = rule.attempt(way.elapsed, h)
    taken = program.variable(ca.logic_and(active, ca.logic_or(error <= 1, is_least)), constant=True)
    keep(taken, ca.logic_and(taken, ca.logic_not(error <= 1)))

    growth = ca.sqrt(ca.sqrt(aim / error)) if power == 4 else ca.exp(ca.log(aim / error) / power)
    following = h * _at_most(_at_least(growth, _LEAST_GROWTH), _MOST_GROWTH)
    # A step that the interval cut short is no reason to go on with short ones. Nor is a sliver.
    cut_short = growth >= _MOST_GROWTH if even else ca.logic_and(taken, h < rule.next_step)
    following = ca.if_else(cut_short, _at_least(following, rule.next_step), following)
    program.set(
        (way.elapsed, ca.if_else(taken, ca.if_else(count > 1, way.elapsed + h, way.length), way.elapsed)),
        (rule.next_step, ca.if_else(ca.logic_and(active, longest > least), following, rule.next_step)),
        (carrier.attempts, carrier.attempts + active),
    )


class Stage(NamedTuple):
    """The whole of a step, or one of its halves, with its time from the start of the step and its length."""

    is_whole: Symbolic
    is_second: Symbolic
    elapsed: Symbolic
    length: Symbolic


@contextmanager
def whole_and_halves(program: Program, h: Symbolic) -> Iterator[Stage]:
    """Repeat the enclosed statements for a step, its first half and its second. The difference measures the error."""
    with program.loop(3) as number:
        length = program.variable(ca.if_else(number, h / 2, h), constant=True)
        yield Stage(number == 0, number == 2, length * (number == 2), length)


def _at_least(value: Symbolic, least: Symbolic) -> Symbolic:
    """NaN counts as too little."""
    return ca.if_else(value > least, value, least)


def _at_most(value: Symbolic, most: Symbolic) -> Symbolic:
    return ca.if_else(value < most, value, most)
