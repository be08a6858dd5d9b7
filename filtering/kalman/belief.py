"""A Gaussian belief in a program's memory, as a mean and a square root of the covariance."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...engine.compiler import Program
from ...engine.compiler.factors import reciprocal, root, triangulate
from ...engine.compiler.formula import Symbolic, ca, entries
from ...engine.compiler.matrices import Matrix, elementwise, padded, read_rows, row_sums, squared_lengths, write_rows


def sigma_reach(states: int) -> float:
    """Return how many sd out the sigma points lie. Kappa is 3 - n while that keeps the weights positive."""
    return math.sqrt(max(states, 3))


def side_by_side(program: Program, rows: int, *widths: int) -> list[Matrix]:
    """Return a new matrix, and then its blocks of columns."""
    starts = [sum(padded(program, width) for width in widths[:block]) for block in range(len(widths) + 1)]
    whole = Matrix.empty(program, rows, starts[-1])
    return [whole, *(whole.columns(start, width) for start, width in zip(starts, widths))]


def centre_curvature(even: Matrix, states: int) -> Matrix:
    """Return the shift of the mean that sigma points show, and make `even` a factor of their scatter about it.

    Each column of `even` is a pair of points' average less the centre point, over the reach.
    """
    reach, ones = sigma_reach(states), Matrix.of(even.program, ca.SX.ones(1, states))
    shift = row_sums(lambda entry: entry / reach, even)
    # This share of the shift also counts the centre point, so that it needs no column of its own.
    share = (1 - math.sqrt(max(1 - states / reach**2, 0))) * reach / states
    operands = even, shift.T.repeated(*even.shape), ones.repeated(*even.shape)
    elementwise(lambda entry, mean, one: entry - share * mean * one, *operands, out=even)
    return shift


class Belief(NamedTuple):
    """The covariance is ``factor @ factor.T``, and the mean is one row.

    For a smoother, a copy of the states at the last row follows the model's own: the origin. The model's
    states use only as many columns of the factor as there are of them.
    """

    mean: Matrix
    factor: Matrix
    states: int

    @classmethod
    def empty(cls, program: Program, states: int, linked: bool) -> Belief:
        """Return a belief of zeros, with an origin if it is `linked`."""
        size = states * (1 + linked)
        # The room after each row lets the origin's columns serve as a matrix of their own.
        room = states + padded(program, states) if linked else states
        mean, factor = (Matrix.empty(program, rows, room).columns(0, size) for rows in (1, size))
        return cls(mean, factor, states)

    @property
    def program(self) -> Program:
        """The program in whose memory it is."""
        return self.mean.program

    @property
    def size(self) -> int:
        """The number of states, with the origin's."""
        return self.factor.shape[0]

    @property
    def own_factor(self) -> Matrix:
        """The factor of the model's states."""
        return self.factor.rows(0, self.states).columns(0, self.states)

    def own_mean(self) -> Symbolic:
        """Return the mean of the model's states."""
        return self.program.load(*(self.mean.at(0, state) for state in range(self.states)))

    def read(self, name: str) -> None:
        """Take the mean and the factor of the model's states from an array's next records, one row to each."""
        self.mean.put(self.program.read(name, self.states).T)
        self.own_factor.copy(read_rows(self.program, name, self.states, self.states))

    def write(self, name: str) -> None:
        """Append the mean and the rows of the factor to an output."""
        write_rows(name, self.mean)
        write_rows(name, self.factor)

    def copy(self, other: Belief, where: Symbolic = 1) -> None:
        """Become the other belief, on the paths where the condition holds."""
        self.mean.copy(other.mean, where)
        self.factor.copy(other.factor, where)

    def mark_origin(self) -> None:
        """Make the origin, if there is one, a copy of the states as they are now."""
        if self.size > self.states:
            self.mean.columns(self.states, self.states).put(self.own_mean().T)
            self.factor.rows(self.states, self.states).copy(self.factor.rows(0, self.states))

    def restart(self, flags: Symbolic) -> None:
        """Put those of the model's last states at exactly zero whose flags are set."""
        for state, flag in enumerate(entries(flags), self.states - flags.numel()):
            place, row = self.mean.at(0, state), self.factor.rows(state)
            self.program.store([place], ca.if_else(flag, 0, self.program.load(place)))
            elementwise(lambda entry, flag=flag: ca.if_else(flag, 0, entry), row, out=row)

    def fold(self, carried: Matrix, *others: Matrix) -> None:
        """Give the model's states new columns: those `carried` from the present ones, and independent `others`."""
        states, size = self.states, self.size
        if size == states and len(others) == 0:
            triangulate(carried, out=self.factor)
            return
        whole, old, *blocks = side_by_side(self.program, size, size, *(other.shape[1] for other in others))
        whole.clear()
        old.copy(self.factor)
        for block, columns in zip([old.columns(0, states), *blocks], [carried, *others]):
            block.rows(0, states).copy(columns)
        triangulate(whole, out=self.factor)

    def direction(self, row: Matrix) -> tuple[Matrix, Symbolic]:
        """For a row of the factor, return how all states move with one sd of that state, and that sd."""
        sd = self.program.variable(root(self.program.load(squared_lengths(row).first)))
        scale = self.program.variable(reciprocal(sd))
        return row_sums(lambda entry, own: entry * own * scale, self.factor, row.repeated(*self.factor.shape)), sd

    def narrow(self, row: Matrix, direction: Matrix, sd: Symbolic, kept: Symbolic) -> None:
        """Keep this share of the sd along a `direction`, and leave the rest of the belief as it is, given that."""
        lost, shape = self.program.variable((1 - kept) * reciprocal(sd)), self.factor.shape
        operands = self.factor, direction.T.repeated(*shape), row.repeated(*shape)
        elementwise(lambda entry, moved, own: entry - lost * moved * own, *operands, out=self.factor)
