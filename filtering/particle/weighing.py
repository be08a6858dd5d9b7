"""The compiled work of a particle filter on one row: move and weigh each particle, then sum up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import Kernel, Program
from ...engine.compiler.formula import Symbolic, ca, finite, split
from ...sde.schemes.loop import advance
from ...sde.schemes.scheme import Scheme
from ...sde.schemes.steps import Interval, read_interval
from ..algebra import pack
from ..sensors import SensorBank


class Reading(NamedTuple):
    """A row's time and inputs as the sensors see them, and its readings, with 0 where not present."""

    t: Symbolic
    u: Symbolic
    y: Symbolic
    present: Symbolic


# Moves the variable x through an interval, and returns the log of the model's density over the proposal's.
Proposal = Callable[[Program, Scheme, SensorBank, Interval, Reading, Symbolic, Symbolic], Symbolic]


def bootstrap(
    program: Program, scheme: Scheme, bank: SensorBank, interval: Interval, reading: Reading, x: Symbolic, p: Symbolic
) -> Symbolic:
    """Propose from the model itself."""
    advance(program, scheme, interval, x, p)
    return 0


@built_once
def weighing_kernel(scheme: Scheme, bank: SensorBank, proposal: Proposal) -> Kernel:
    """Return the kernel that moves and weighs. A particle that fails stays put, with no weight."""
    program, (_, states, inputs, parameters), sensors = Program(), scheme.dynamics.sizes, len(bank.names)
    p, interval = program.shared("p", parameters), read_interval(program, scheme.dynamics)
    record = program.shared("reading", 2 + inputs + 2 * sensors)
    shift, *parts = split(record, 1, 1, inputs, sensors, sensors)
    reading, before = Reading(*parts), program.read("x", states)
    x = program.variable(before)
    log_weight = program.read("log_weights", 1) - shift + proposal(program, scheme, bank, interval, reading, x, p)

    point = reading.t, x, reading.u, p
    posterior = log_weight + bank.log_likelihood(reading.y, reading.present, *point)
    sound = ca.logic_and(finite(x), posterior < np.inf)
    program.write("moved", ca.if_else(sound, x, before))
    program.write("posterior", ca.if_else(sound, posterior, -np.inf))
    weight, residual = ca.exp(log_weight), bank.wrapped(reading.y - bank.value(*point))
    sums = ca.vertcat(weight, weight * residual, weight * (residual**2 + bank.sd(*point) ** 2))
    program.total("prediction", 1 - sound, ca.if_else(sound, sums, 0))
    return program.compile()


@built_once
def summing_kernel(states: int) -> Kernel:
    """Return the kernel for the weights and the moments, taken about the best particle for precision."""
    program = Program()
    top, centre = split(program.shared("best", 1 + states), 1, states)
    weight = program.variable(ca.exp(program.read("log_weights", 1) - top))
    offset = ca.if_else(weight, program.read("x", states) - centre, 0)
    program.write("weights", weight)
    program.total("sums", weight, weight**2, weight * offset, pack(weight * offset @ offset.T))
    return program.compile()
