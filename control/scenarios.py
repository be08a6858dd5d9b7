"""Noise scenarios that all candidate inputs share, so that a search finds good inputs and not lucky noise."""

from __future__ import annotations

from typing import Any

from ..engine.caching import built_once
from ..engine.checks import Array
from ..engine.compiler import Kernel, Program
from ..engine.compiler.formula import Symbolic, ca
from ..sde.integrals.sampler import Sampler, balanced_normals
from ..sde.schemes.scheme import Scheme


@built_once
def _kernel(sampler: Sampler) -> Kernel:
    program = Program()
    pieces = program.shared("pieces", 1)
    with program.loop(program.shared("steps", 1)):
        program.write("integrals", sampler.draw(program, ca.SX(1), pieces, program.read("lead", sampler.leading)))
    return program.compile()


def scenarios(sampler: Sampler, count: int, steps: int, pieces: float, key: int) -> Array:
    """Return (scenario, step, term) integrals on unit steps.

    Their increments come in opposite pairs with exact variances, which few scenarios would otherwise miss.
    """
    lead = balanced_normals(steps * sampler.leading, count, key).reshape(steps, sampler.leading, count)
    arrays = {"lead": lead, "steps": [steps], "pieces": [pieces]}
    return _kernel(sampler)(count, arrays, records={"integrals": steps}, key=key, rounds=steps * pieces)[
        "integrals"
    ].transpose(2, 0, 1)


def scenario_arrays(noise: Array) -> dict[str, Any]:
    """Return the arrays for a program that loops over "scenarios" and calls `read_scenario` at each step."""
    return {"scenarios": [len(noise)], "noise": noise.reshape(noise.shape[0] * noise.shape[1], noise.shape[2])}


def read_scenario(program: Program, scheme: Scheme, h: Symbolic) -> Symbolic:
    """Return the next step's integrals."""
    return scheme.sampler.scaled(program.shared("noise", len(scheme.terms)), h)
