"""The compiled work of a particle filter on one row: move and weigh each particle, then sum up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import Kernel, Program
from ...engine.compiler.formula import Symbolic, ca, finite, split
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Path, Stepper
from ...sde.schemes.steps import each_interval
from ..algebra import pack
from ..sensors import SensorBank
from .cloud import account


class Reading(NamedTuple):
    """A row's time and inputs as the sensors see them, and its readings, with 0 where not present."""

    t: Symbolic
    u: Symbolic
    y: Symbolic
    present: Symbolic


# Moves a particle up to the reading, and returns the log of the model's density over the proposal's.
Proposal = Callable[[Stepper, SensorBank, Reading, Path], Symbolic]


def bootstrap(stepper: Stepper, bank: SensorBank, reading: Reading, path: Path) -> Symbolic:
    """Propose from the model itself."""
    with each_interval(stepper.program, stepper.dynamics) as interval:
        stepper.advance(interval, path)
    return 0


@built_once
def weighing_kernel(integrator: Integrator, bank: SensorBank, proposal: Proposal) -> Kernel:
    """Return the kernel that moves and weighs. A particle that fails stays put, with no weight."""
    program, (_, states, inputs, _), sensors = Program(), integrator.dynamics.sizes, len(bank.names)
    stepper = Stepper(program, integrator, watch=True)
    record = program.shared("reading", 2 + inputs + 2 * sensors)
    shift, *parts = split(record, 1, 1, inputs, sensors, sensors)
    reading, before = Reading(*parts), program.read("x", states)
    path = stepper.start(before)
    x, p = path.x, stepper.p
    log_weight = program.read("log_weights", 1) - shift + proposal(stepper, bank, reading, path)

    point = reading.t, x, reading.u, p
    posterior = log_weight + bank.log_likelihood(reading.y, reading.present, *point)
    sound = ca.logic_and(finite(x), posterior < np.inf)
    program.write("moved", ca.if_else(sound, x, before))
    program.write("posterior", ca.if_else(sound, posterior, -np.inf))
    weight, residual = ca.exp(log_weight), bank.wrapped(reading.y - bank.value(*point))
    sums = ca.vertcat(weight, weight * residual, weight * (residual**2 + bank.sd(*point) ** 2))
    program.total("prediction", account(path), 1 - sound, ca.if_else(sound, sums, 0))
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
