"""The kernels of a particle filter's row: move and weigh each particle, then sum up."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import Kernel, Program
from ...engine.compiler.formula import Symbolic, ca, column, finite, split
from ...sde.schemes.integrator import Integrator
from ...sde.schemes.loop import Path, Stepper
from ...sde.schemes.steps import each_interval
from ...sde.space import StateSpace
from ..algebra import pack
from ..sensors import SensorBank
from .predictive import Prediction
from .propagation import CloudAccount


class Reading(NamedTuple):
    """A row's time and inputs as the sensors see them, and its readings, with 0 where not present."""

    t: Symbolic
    u: Symbolic
    y: Symbolic
    present: Symbolic
    time_scales: Symbolic  # how many of the model's have passed since the last row


# Moves a particle up to the reading, and returns the log of the model's density over the proposal's.
Proposal = Callable[[Stepper, SensorBank, Reading, Path], Symbolic]


def bootstrap(stepper: Stepper, bank: SensorBank, reading: Reading, path: Path) -> Symbolic:
    """Propose from the model itself."""
    with each_interval(stepper.program, stepper.dynamics) as interval:
        stepper.advance(interval, path)
    return 0


@built_once
def weighing_kernel(integrator: Integrator, bank: SensorBank, proposal: Proposal) -> Kernel:
    """Return the kernel that moves and weighs. A particle that fails stays put, with no weight.

    Its "reading" starts with whether the particles have been resampled, and with the log of their total weight.
    """
    program = Program()
    _, states, inputs, _ = integrator.dynamics.sizes
    sensors = len(bank.names)
    stepper = Stepper(program, integrator, watch=True)
    sizes = (1, 1, len(bank.owners), inputs, sensors, sensors, 1)
    equal, shift, restarts, *parts = split(program.shared("reading", sum(sizes)), *sizes)
    reading = Reading(program.instant(program.shared("time", 1)), *parts)
    before = ca.if_else(column(ca.SX.zeros(states - restarts.numel()), restarts), 0, program.read("x", states))
    path = stepper.start(before)
    x, p = path.x, stepper.p
    log_weight = ca.if_else(equal, 0, program.read("log_weights", 1)) - shift + proposal(stepper, bank, reading, path)

    point = reading.t, x, reading.u, p
    posterior = log_weight + bank.log_likelihood(reading.y, reading.present, *point)
    sound = ca.logic_and(finite(x), posterior < np.inf)
    program.write("moved", ca.if_else(sound, x, before))
    program.write("posterior", ca.if_else(sound, posterior, -np.inf))
    residuals = bank.wrapped(reading.y - bank.value(*point))
    cov = bank.noise_factor(*point) @ bank.noise_factor(*point).T if bank.cross_checked else None
    prediction = Prediction.of(sound, log_weight, residuals, bank.sd(*point) ** 2, cov)
    program.total("prediction", *CloudAccount.of(integrator, path), *prediction)
    return program.compile()


@built_once
def circling_kernel(space: StateSpace) -> Kernel:
    """Return the kernel that totals the weights, and with them the states and their `arrows`."""
    program = Program()
    states = len(space.turns)
    weight = program.variable(ca.exp(program.read("log_weights", 1) - program.shared("best", 1 + states)[0]))
    x = ca.if_else(weight, program.read("x", states), 0)
    program.total("sums", weight, weight * x, weight * column(*space.arrows(x)))
    return program.compile()


@built_once
def summing_kernel(space: StateSpace) -> Kernel:
    """Return the kernel for the weights and the moments, taken about the best particle for precision.

    It moves each angle to within half a turn of its "centre", so that plain moments serve.
    """
    program = Program()
    states = len(space.turns)
    top, best = split(program.shared("best", 1 + states), 1, states)
    weight = program.variable(ca.exp(program.read("log_weights", 1) - top))
    x = program.read("x", states)
    if space.angles:
        x = program.variable(space.nearest(x, program.shared("centre", states)))
        program.write("gathered", x)
    offset = ca.if_else(weight, x - best, 0)
    program.write("weights", weight)
    program.total("sums", weight, weight**2, weight * offset, pack(weight * offset @ offset.T))
    return program.compile()


@built_once
def copying_kernel(size: int) -> Kernel:
    """Return the kernel that copies so many values of each particle."""
    program = Program()
    program.write("copy", program.read("original", size))
    return program.compile()
