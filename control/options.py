"""The numerical settings that every designer and `evaluate` take."""

from __future__ import annotations

from dataclasses import dataclass

from ..engine import checks
from ..engine.compiler import thread_count
from ..sde.schemes.method import Accuracy, Method, SchemeName

# A design needs only to rank inputs, so it can take longer steps than an evaluation.
DESIGN_TOLERANCE = 0.1


@dataclass(frozen=True)
class ControlOptions(Method):
    """How paths are simulated, with the seed of a design or an evaluation and how its work is run."""

    seed: int = 0
    threads: int = 1
    progress: bool = False

    @classmethod
    def checked(
        cls,
        scheme: SchemeName = "auto",
        order: float = 1.5,
        step: float | None = None,
        accuracy: Accuracy = "law",
        tolerance: float = DESIGN_TOLERANCE,
        seed: int = 0,
        threads: int | None = 1,
        progress: bool = False,
    ) -> ControlOptions:
        """Check the user's keywords."""
        method = Method.of(order, step, accuracy, tolerance, scheme)
        seed = checks.count("seed", seed, least=0)
        return cls(**vars(method), seed=seed, threads=thread_count(threads), progress=progress)
