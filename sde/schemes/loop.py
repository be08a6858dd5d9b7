"""The one loop that advances a path, and its adjoint."""

from collections.abc import Callable

from ...engine.compiler import Program
from ...engine.compiler.formula import Symbolic, ca, finite, pulled_back, split
from .scheme import Point, Scheme
from .steps import Interval

# Supplies the integrals of the step that starts at this point and has this number.
Noise = Callable[[Point, Symbolic], Symbolic]


def advance(
    program: Program,
    scheme: Scheme,
    interval: Interval,
    x: Symbolic,
    p: Symbolic,
    noise: Noise | None = None,
    reached: Symbolic | None = None,
) -> Symbolic:
    """Move the variable x through an interval, and return the number of steps that the policy for bounds touched.

    With a variable `reached`, the path keeps its first state that is not finite, and records when that came.
    """
    touched = program.variable(0)
    with program.loop(interval.steps) as index:
        point = interval.point(index, x, p)
        integrals = noise(point, index) if noise else scheme.sampler.draw(program, interval.step, interval.pieces)
        moved, hit = scheme.step(point, interval.step, integrals)
        if reached is not None:
            program.set((reached, ca.if_else(finite(x), point.t + interval.step, reached)))
            moved = ca.if_else(finite(x), moved, x)
        program.set((x, moved), (touched, touched + hit))
    return touched


def advance_on_tape(program: Program, scheme: Scheme, interval: Interval, x: Symbolic, p: Symbolic) -> None:
    """Advance, and write to the array "tape" what `retrace` needs."""

    def taped(point: Point, index: Symbolic) -> Symbolic:
        integrals = program.variable(scheme.sampler.draw(program, interval.step, interval.pieces))
        program.write("tape", x, integrals)
        return integrals

    advance(program, scheme, interval, x, p, taped)


def retrace(program: Program, scheme: Scheme, interval: Interval, p: Symbolic, by_x: Symbolic, by_u: Symbolic) -> None:
    """Read the tape in reverse, and carry the variables by_x and by_u, a gradient, back to the interval's start."""
    sizes = by_x.numel(), len(scheme.terms)
    with program.loop(interval.steps) as back:
        x, integrals = split(program.read("tape", sum(sizes)), *sizes)
        moved = scheme.step(interval.point(interval.steps - 1 - back, x, p), interval.step, integrals).x
        step_x, step_u = pulled_back(moved, by_x, x, interval.inputs)
        program.set((by_x, step_x), (by_u, by_u + step_u))
