"""What a controller should achieve."""

from dataclasses import KW_ONLY, dataclass

from ..engine import checks
from ..engine.errors import InputError
from ..sde.model import ModelFunction

# A smaller risk would take too many simulated paths to check.
_LEAST_RISK = 0.001


@dataclass(frozen=True)
class Cost:
    """The integral of `running` over the horizon, plus `terminal` at its end.

    Parameters
    ----------
    running, terminal : callable, optional
        Functions of ``(t, x, u, p)``. The terminal cost must not depend on the inputs.
    horizon : float
        The length of the run, from the prior's `start` or from time 0.
    discount : float
        A cost that comes a time s after the start counts ``exp(-discount * s)``.
    constraints, terminal_constraints : callable, optional
        Functions of ``(t, x, u, p)`` whose values must not be above zero, at the end of every period
        and at the end of the horizon.
    stop : callable, optional
        A function of ``(t, x, u, p)``. A run ends when that rises above zero, and pays its terminal cost then.
    risk : float
        The accepted probability that a run ever breaks a constraint.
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

    def __post_init__(self) -> None:
        checks.positive("horizon", self.horizon)
        if checks.number("discount", self.discount) < 0:
            raise InputError(f"discount is a rate and must not be negative, not {self.discount!r}.")
        if not _LEAST_RISK <= checks.number("risk", self.risk) < 1:
            raise InputError(
                f"risk must be at least {_LEAST_RISK}, which simulation can resolve, and below 1, not {self.risk!r}."
            )
