"""What a controller should achieve."""

from dataclasses import KW_ONLY, dataclass

from ..sde import InputError, checks
from ..sde.model import ModelFunction


@dataclass(frozen=True)
class Cost:
    """The integral of `running` over the horizon, plus `terminal` at its end.

    Parameters
    ----------
    running, terminal : callable, optional
        Functions of ``(t, x, u, p)``.
    horizon : float
    discount : float
        A cost after the time s counts ``exp(-discount * s)``.
    """

    running: ModelFunction | None = None
    terminal: ModelFunction | None = None
    _: KW_ONLY
    horizon: float
    discount: float = 0.0

    def __post_init__(self) -> None:
        checks.positive("horizon", self.horizon)
        if checks.number("discount", self.discount) < 0:
            raise InputError(f"discount is a rate and must not be negative, not {self.discount!r}.")
