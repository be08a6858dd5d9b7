"""Unbiased resampling, as statements of a routine; and the jitter that gives the copies of a constant new values."""

from __future__ import annotations

import enum
from collections.abc import Callable

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler import Field, Kernel, Program, Routine
from ...engine.compiler.factors import semidefinite_root, solve_triangular
from ...engine.compiler.formula import Symbolic, ca, column, split
from ...engine.compiler.matrices import Matrix, read
from ...engine.compiler.statements import Index
from ...sde.dynamics import Dynamics
from ..algebra import pack, unpack


class Purpose(enum.IntEnum):
    """What a row's random numbers are for. Each purpose has its own."""

    MOVING = 0
    RESAMPLING = 1
    JITTER = 2


def systematic(weights: Array, count: int, random: np.random.Generator) -> Array:
    """Return the sorted indices that evenly spaced points with one random offset pick."""
    sums = weights.cumsum()
    ends = (sums * (count / sums[-1]) + random.random()).astype(np.intp)
    ends[ends.searchsorted(ends[-1]) :] = count  # round-off must not leave a place empty
    return np.bincount(ends, minlength=count + 1)[:count].cumsum()


def evenly_picked(x: Array, weights: Array, cov: Array, count: int, seed: list[int]) -> Array:
    """Return which (state, particle) values stand for all. Going along the widest state gives each peak its share."""
    order = np.argsort(x[np.argmax(np.diag(cov))])
    return order[systematic(weights[order], count, np.random.default_rng(seed))]


class Resampler:
    """Picks the parents of a cloud of as many particles as the limit "particles" says.

    Each method returns a function that is given the expected number of copies of one particle after another, and
    tells how many places that particle and those before it fill.
    """

    def __init__(self, routine: Routine, random: Field) -> None:
        self._routine, self._random = routine, random
        self.size = routine.limit("particles")
        self.count = routine.index(self.size, "particles")

    def resample(self, method: str, weights: Field, x: Field, copies: Field) -> None:
        """Fill the field "parents" in rising order, and `copies` with their states."""
        routine, size, count = self._routine, self.size, self.count
        parents, total = routine.field("parents", "scratch", per="particles"), routine.field("total weight", "scratch")
        routine.launch("adding", _adding_kernel(), {"weights": weights, "total": total}, {}, paths=count)
        routine.launch("clearing", _clearing_kernel(), {"zeros": parents}, paths=count)
        scale = routine.variable(size / total.get())
        filled = getattr(self, method)(lambda particle: weights[particle].get() * scale)
        number, first, living = (routine.variable(0) for _ in range(3))
        # Each particle marks its first place. One without a copy leaves that to the next.
        with routine.count(count) as particle:
            end = routine.variable(filled(weights[particle].get() * scale))
            routine.set((living, ca.if_else(ca.logic_and(end > first, first < size), number, living)))
            parents[self._place(first)].put(living)
            routine.set((number, number + 1), (first, end))
        parent = routine.variable(0)
        with routine.count(count) as place:
            marked = parents[place].get()
            routine.set((parent, ca.if_else(marked > parent, marked, parent)))
            parents[place].put(parent)
            source = routine.index(parent, "particles")
            for state in range(x.size):
                copies.part(count * state + place).put(x.part(count * state + source).get())

    def systematic(self, expected: Callable[[Index], Symbolic]) -> Callable[[Symbolic], Symbolic]:
        """Use evenly spaced points with one random offset. This is the quickest, and varies least."""
        reached = self._routine.variable(self._uniforms(Index(1)).get())
        return lambda copies: ca.floor(self._added(reached, copies))

    def stratified(self, expected: Callable[[Index], Symbolic]) -> Callable[[Symbolic], Symbolic]:
        """Use one random point in each of as many equal strata as there are particles."""
        uniforms, reached = self._uniforms(self.count), self._routine.variable(0)

        def filled(copies: Symbolic) -> Symbolic:
            strata = self._routine.variable(ca.floor(self._added(reached, copies)))
            return strata + (uniforms[self._place(strata)].get() < reached - strata)

        return filled

    def multinomial(self, expected: Callable[[Index], Symbolic]) -> Callable[[Symbolic], Symbolic]:
        """Draw every place independently."""
        return self._drawn(self.size)

    def residual(self, expected: Callable[[Index], Symbolic]) -> Callable[[Symbolic], Symbolic]:
        """Give each particle the whole part of its expected copies, and draw the rest independently."""
        missing, whole = self._routine.variable(self.size), self._routine.variable(0)
        with self._routine.count(self.count) as particle:
            self._added(missing, -ca.floor(expected(particle)))
        drawn = self._drawn(missing)
        return lambda copies: self._added(whole, ca.floor(copies)) + drawn(copies - ca.floor(copies))

    def _drawn(self, count: Symbolic) -> Callable[[Symbolic], Symbolic]:
        """Count the points passed among so many, which are uniform from 0 to that number and come in rising order."""
        routine, uniforms = self._routine, self._uniforms(self.count)
        passed, reached = routine.variable(0), routine.variable(0)

        def shrinking() -> Symbolic:
            """The room above the next point is that above the last, times the largest of the remaining uniforms."""
            return ca.exp(ca.log(uniforms[self._place(passed)].get()) / (count - passed))

        room = routine.variable(count * shrinking())

        def filled(copies: Symbolic) -> Symbolic:
            self._added(reached, copies)
            with routine.loop_while(ca.logic_and(passed < count, count - room < reached), "particles"):
                self._added(passed, 1)
                routine.set((room, room * shrinking()))
            return passed

        return filled

    def _added(self, total: Symbolic, more: Symbolic) -> Symbolic:
        self._routine.set((total, total + more))
        return total

    def _place(self, number: Symbolic) -> Index:
        return self._routine.index(ca.if_else(number < self.size, number, self.size - 1), "particles")

    def _uniforms(self, count: Index) -> Field:
        uniforms = self._routine.field("uniforms", "scratch", per="particles" if count.strides else None)
        options = {"paths": count, "random": self._random, "purpose": Purpose.RESAMPLING}
        self._routine.launch("uniforms", _uniform_kernel(), {"uniforms": uniforms}, **options)
        return uniforms

    def jitter(self, x: Field, dynamics: Dynamics, constants: tuple[int, ...]) -> None:
        """Give the copies of constant states new values, by Liu and West's shrinking kernel.

        The kernel acts on what the other states do not explain, so correlations with them survive too.
        """
        routine, states, own = self._routine, x.size, len(constants)
        centre = column(*(x.part(self.count * state).get() for state in range(states)))
        sums = routine.field("spread", "scratch", states * (states + 3) // 2)
        arrays = {"centre": routine.scratch("first particle", centre), "x": x, "sums": sums}
        routine.launch("spread", _spread_kernel(states), arrays, paths=self.count)
        offset, squares = split(routine.variable(sums.get() / self.size), states, sums.size - states)
        order = [state for state in range(states) if state not in constants] + list(constants)
        cov = Matrix.of(routine, (unpack(squares, states) - offset @ offset.T)[order, order])
        factor = semidefinite_root(cov, cov)
        # With the constants last, their corner of the factor belongs to what is unexplained.
        corner = factor.rows(states - own, own).columns(states - own, own)
        whitening = solve_triangular(factor, Matrix.of(routine, ca.SX.eye(states))).rows(states - own, own)
        unexplained = read(corner @ whitening)[:, np.argsort(order).tolist()]
        width = ca.fmin((4 / (self.size * (own + 2))) ** (1 / (own + 4)), 1)  # Silverman's rule
        shape = routine.scratch(
            "jitter", centre + offset, (ca.sqrt(1 - width**2) - 1) * unexplained, width * read(corner)
        )
        options = {"paths": self.count, "random": self._random, "purpose": Purpose.JITTER}
        routine.launch("jitter", _jitter_kernel(dynamics, constants), {"shape": shape, "x": x, "moved": x}, **options)


RESAMPLERS = ("systematic", "stratified", "residual", "multinomial")


@built_once
def _adding_kernel() -> Kernel:
    program = Program()
    program.total("total", program.read("weights", 1))
    return program.compile()


@built_once
def _clearing_kernel() -> Kernel:
    program = Program()
    program.write("zeros", 0)
    return program.compile()


@built_once
def _uniform_kernel() -> Kernel:
    program = Program()
    program.write("uniforms", ca.exp(-ca.sumsqr(program.normals(2)) / 2))
    return program.compile()


@built_once
def _spread_kernel(states: int) -> Kernel:
    program = Program()
    offset = program.read("x", states) - program.shared("centre", states)
    program.total("sums", offset, pack(offset @ offset.T))
    return program.compile()


@built_once
def _jitter_kernel(dynamics: Dynamics, constants: tuple[int, ...]) -> Kernel:
    program, states, own = Program(), dynamics.states, len(constants)
    sizes = states, own * states, own * own
    mean, shrinking, spreading = split(program.shared("shape", sum(sizes)), *sizes)
    x = column(program.read("x", states))
    change = ca.reshape(shrinking, own, states) @ (x - mean) + ca.reshape(spreading, own, own) @ program.normals(own)
    x[list(constants)] += change
    program.write("moved", dynamics.space.project(x))
    return program.compile()
