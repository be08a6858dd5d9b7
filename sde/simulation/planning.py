"""Say what a run will need, before it runs."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...engine import checks
from ...engine.checks import Vector
from ..integrals.truncation import joined_error, levy_areas, truncation
from ..integrals.words import degree
from ..model import Model, model_arguments
from ..schemes.expansion import taylor_expansion
from ..schemes.method import Accuracy, Method, SchemeName

if TYPE_CHECKING:
    import pandas


class Integral(NamedTuple):
    """A sum of integrals that share a coefficient, with its truncation and mean-square error."""

    words: tuple[tuple[int, ...], ...]
    q: int
    error: float
    allowed: float


@dataclass(frozen=True)
class Plan:
    """The integrals of one step. Errors are in units of the time scale, as Algorithm 1 compares them.

    Attributes
    ----------
    noise : {"none", "additive", "scalar", "commutative", "non-commutative"}
    order, accuracy, step, time_scale
    pieces : int
        The step is cut into this many pieces, each with its own short series.
    normals : int
        The number of normals for one step of one path.
    integrals : tuple of (words, q, error, allowed)
        Words are innermost letter first, with 0 for time. In law, `allowed` is infinite.
    """

    noise: str
    order: float
    accuracy: str
    step: float
    time_scale: float
    pieces: int
    normals: int
    integrals: tuple[Integral, ...] = field(repr=False)

    def to_pandas(self) -> pandas.DataFrame:
        """Return the integrals as a table.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        labels = [" + ".join(f"I({','.join(map(str, word))})" for word in each.words) for each in self.integrals]
        rows = [each[1:] for each in self.integrals]
        return pandas.DataFrame(rows, pandas.Index(labels, name="integral"), list(Integral.__annotations__)[1:])


def plan(
    model: Model,
    x0: Vector,
    step: float,
    *,
    scheme: SchemeName = "auto",
    order: float = 1.5,
    accuracy: Accuracy = "path",
    t: float = 0.0,
    u: Vector | None = None,
) -> Plan:
    """Return the plan of Algorithm 1 for this model, or refuse it as `simulate` would.

    Parameters
    ----------
    model : Model
    x0, t, u
        The state, time and inputs at which the model's time scale is measured.
    step : float
    scheme, order, accuracy
        As for `simulate`. A model without a time scale takes the run's length for it; here, one step.

    Returns
    -------
    Plan
    """
    step = checks.positive("step", step)
    method = Method.of(order, step, accuracy, scheme=scheme)
    (chosen,) = method.schemes(model.dynamics)
    rate = float(model.dynamics.rate(*model_arguments(model, t, x0, u)))
    time_scale = method.time_scale(1 / rate if rate else step)
    pieces, h = method.pieces(chosen, step, time_scale), step / time_scale
    sampler = chosen.sampler
    allowed = method.path.constant * h ** (2 * method.order + 1) if method.path else np.inf
    integrals = tuple(
        Integral(
            term,
            min(truncation(term[0], sampler.area_q), max(sampler.degrees - 1, 0)),
            joined_error(term, sampler.area_q, pieces) * h ** (2 * degree(term[0])),
            allowed,
        )
        for term in sampler.terms
    )
    return Plan(
        noise_structure(model),
        method.order,
        method.accuracy,
        step,
        time_scale,
        pieces,
        pieces * sampler.normals + chosen.normals,
        integrals,
    )


def noise_structure(model: Model) -> str:
    """Return the simplest kind that the noise is, for all states and parameter values."""
    dynamics = model.dynamics
    if not dynamics.noises:
        return "none"
    if not dynamics.diffusion.uses(1):
        return "additive"
    if dynamics.noises == 1:
        return "scalar"
    return "non-commutative" if levy_areas(taylor_expansion(dynamics, 1.0).terms) else "commutative"
