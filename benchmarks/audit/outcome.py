"""What the audit learns from one run of one method."""

from typing import NamedTuple

from itokit.sde import InputError, NumericalError

VERDICTS = ("right", "false alarm", "warned", "quietly wrong")


class Outcome(NamedTuple):
    """A method's `error` against the exact answer, as a multiple of the most that counts as right, and its warnings."""

    method: str
    error: float
    warnings: tuple[str, ...]

    @property
    def verdict(self):
        if self.error <= 1:
            return "false alarm" if self.warnings else "right"
        return "warned" if self.warnings else "quietly wrong"


def attempt(method, run, error_of):
    """Judge the result of `run()`, which has `warnings`. An error with which itokit refuses counts as a warning."""

    try:
        result = run()
    except (InputError, NumericalError) as refusal:
        return Outcome(method, float("inf"), (str(refusal),))
    return Outcome(method, float(error_of(result)), tuple(result.warnings))
