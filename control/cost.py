"""What a controller should achieve."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from ..engine import checks
from ..engine.errors import InputError
from ..engine.pickling import Portable
from ..sde.model import ModelFunction

# A smaller risk would take too many simulated paths to check.
_LEAST_RISK = 0.001


@dataclass(frozen=True)
class Cost(Portable):
    """The integral of `running` over the horizon, plus `terminal` at its end.

    Parameters
    ----------
    running, terminal : callable, optional
        Functions of ``(t, x, u, p)``. The terminal cost may depend on known inputs only.
    horizon : float
        The length of the run, from the prior's `start` or from time 0. `design`, `lqr`, `mpc` and `mppi` take
        ``np.inf``.
    discount : float
        A cost that comes a time s after the start counts ``exp(-discount * s)``.
    constraints, terminal_constraints : callable, optional
        Functions of ``(t, x, u, p)`` whose values must not be above zero, at the end of every period
        and at the end of the horizon.
    stop : callable, optional
        A function of ``(t, x, u, p)``. A run ends when that rises above zero, and pays its terminal cost then.
    risk : float
        The accepted probability that a run ever breaks a constraint.
    rates : mapping of str to float, optional
        Slew limits: from one period to the next, an input changes by at most its limit times the period.
    moves : mapping of str to float, optional
        Each such change costs its square times the input's weight. A run's first input is no change.
    """

    running: ModelFunction | None = None
    terminal: ModelFunction | None = None
    _: KW_ONLY
    horizon: float
    discount: float = 0.0
    constraints: ModelFunction | None = None
    terminal_constraints: ModelFunction | None = None
    stop: ModelFunction | None = None
    risk: float = 0.05
    rates: Mapping[str, float] | None = field(default=None, hash=False)
    moves: Mapping[str, float] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if not (isinstance(self.horizon, float) and self.horizon == math.inf):
            checks.positive("horizon", self.horizon)
        elif self.terminal_constraints:
            raise InputError("A run without end has no terminal constraints. Drop them, or give a horizon.")
        for name, limit in checks.mapping("rates", self.rates).items():
            checks.positive(f"The rate of {name!r}", limit)
        for name, weight in checks.mapping("moves", self.moves).items():
            if checks.number(f"The cost of a move of {name!r}", weight) < 0:
                raise InputError(f"The cost of a move of {name!r} must not be negative, not {weight!r}.")
        if checks.number("discount", self.discount) < 0:
            raise InputError(f"discount is a rate and must not be negative, not {self.discount!r}.")
        if not _LEAST_RISK <= checks.number("risk", self.risk) < 1:
            raise InputError(
                f"risk must be at least {_LEAST_RISK}, which simulation can resolve, and below 1, not {self.risk!r}."
            )
