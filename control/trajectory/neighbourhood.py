"""What a finished plan says of the states near it: a feedback law, and a quadratic cost to go."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.floats import TINY
from ..laws import Affine
from .optimiser import Optimiser, Solution


class Neighbourhood(NamedTuple):
    """The law and each period's ending, and for each period and input what the expansion takes that input to do."""

    law: Affine
    endings: Array
    at_limit: Array  # if so, it is taken to stay there; if not, never to get there
    stiffness: Array  # the cost's second derivative by it


def expanded(optimiser: Optimiser, plan: Array, models: Solution) -> Neighbourhood:
    """Expand about a (period, entry) plan, from the models that were exported at it."""
    stages, settings = optimiser.stages, optimiser.settings
    size = stages.size
    both = size + stages.parts.u
    periods = len(plan)
    z = optimiser.parts(plan).z
    u = optimiser.parts(plan).u
    quadratics = models.models[..., 0].reshape(periods, -1, models.models.shape[1])[::-1, : 1 + both, :both]
    gradient, hessian = quadratics[:, 0], quadratics[:, 1:]
    gains = optimiser.parts(models.plans[..., 0]).gains
    closed = np.concatenate([np.broadcast_to(np.eye(size), (periods, size, size)), gains], axis=1)
    curvature = closed.mT @ hessian @ closed
    endings = np.concatenate([z[:, None], gradient[:, None] @ closed, (curvature + curvature.mT) / 2], axis=1)

    # An input at a limit has no gain there, but should leave the limit once the state has moved far enough.
    # So it follows the line on which it would lie without the limit, which is then clipped.
    at_limit = (u <= settings.lower) | (u >= settings.upper)
    if stages.remembers:
        at_limit[1:] |= np.abs(np.diff(u, axis=0)) >= settings.slew * (1 - 1e-9)
    push = gradient[:, size:]
    stiffness = np.maximum(np.diagonal(hessian, axis1=1, axis2=2)[:, size:], np.abs(push) / settings.reach) + TINY
    gains = gains - at_limit[..., None] * (hessian[:, size:] @ closed) / stiffness[..., None]
    u = u - at_limit * push / stiffness

    # Paths that are later than the plan go on as it did just before its stop.
    running = z[:, stages.places.stop[1]] > 0 if stages.parts.stop else np.ones(periods, dtype=bool)
    rows, seen = np.minimum(np.arange(periods), max(running.sum() - 1, 0)), stages.places.x + stages.places.held
    gains, centres = gains[rows][..., seen], z[rows][:, seen]
    law = Affine(gains, u[rows] - np.einsum("kus,ks->ku", gains, centres), centres)
    return Neighbourhood(law, endings[rows], at_limit[rows], stiffness[rows])
