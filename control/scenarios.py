"""Noise scenarios that all candidate inputs share, so that a search finds good inputs and not lucky noise."""

from __future__ import annotations

import numpy as np

from ..engine.caching import built_once
from ..engine.checks import Array
from ..engine.compiler import Kernel, Program
from ..engine.compiler.formula import Symbolic, ca, column, split
from ..sde.integrals.sampler import Sampler, balanced_normals
from ..sde.schemes.integrator import Integrator
from ..sde.schemes.loop import Draw, Path, Stepper
from ..sde.schemes.scheme import Point
from .task import through_period


@built_once
def _kernel(sampler: Sampler) -> Kernel:
    program = Program()
    pieces = program.shared("pieces", 1)
    with program.loop(program.shared("steps", 1)):
        program.write("integrals", sampler.draw(program, ca.SX(1), pieces, program.read("lead", sampler.leading)))
    return program.compile()


def scenarios(integrator: Integrator, count: int, steps: int, pieces: float, key: int) -> Array:
    """Return (scenario, step, entry) draws on unit steps.

    Their increments come in opposite pairs with exact variances, which few scenarios would otherwise miss.
    """
    sampler, plain = integrator.scheme.sampler, sum(integrator.draw_sizes[1:])
    normals = balanced_normals(steps * (sampler.leading + plain), count, key).reshape(
        steps, sampler.leading + plain, count
    )
    arrays = {"lead": normals[:, : sampler.leading], "steps": [steps], "pieces": [pieces]}
    integrals = _kernel(sampler)(count, arrays, records={"integrals": steps}, key=key, rounds=steps * pieces)[
        "integrals"
    ]
    return np.concatenate([integrals, normals[:, sampler.leading :]], axis=1).transpose(2, 0, 1)


def scenario_arrays(noise: Array) -> dict[str, Array]:
    """Return the arrays for a program that loops over "scenarios" and calls `through_scenario` for each period."""
    return {
        "scenarios": np.array([len(noise)]),
        "noise": noise.reshape(noise.shape[0] * noise.shape[1], noise.shape[2]),
    }


def through_scenario(stepper: Stepper, path: Path, u: Symbolic) -> Symbolic:
    """Take a path through the next period on the scenario's noise, and return the time at its end."""
    integrator = stepper.integrator
    sizes = integrator.draw_sizes[0], sum(integrator.draw_sizes[1:])

    def noise(point: Point, h: Symbolic) -> Draw:
        integrals, normals = split(stepper.program.shared("noise", sum(sizes)), *sizes)
        return Draw(column(integrator.scheme.sampler.scaled(integrals, h), normals))

    return through_period(stepper, u, lambda interval: stepper.advance(interval, path, noise))
