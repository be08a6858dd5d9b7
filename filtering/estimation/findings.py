"""The reasons to doubt fitted parameters, a validation, or a study of a filter."""

from ...engine.findings import Kind

# Above this correlation, two parameters are reported as hard to tell apart.
TIED = 0.999
_EXCITE = "Fix one, or log an experiment that excites the system more."


class FitDoubt(Kind):
    """What `fit`, `sample_posterior`, `validate` or `monte_carlo` may have got wrong."""

    NOT_CONVERGED = "The fit has not converged: {complaint}"
    ON_A_BOUND = "{names} ended on a bound, and has no standard error. Fix it there, or move the bound."
    NEAR_A_BOUND = "{names} may well be on a bound, so its error is rough. A profile gives its interval."
    UNDETERMINED = (
        "The data cannot determine {names}: other values fit equally well. The likelihood is flat or stepped there, so "
        f"the fit has not converged. {_EXCITE} If it does have an effect, give another guess, or smooth its jump."
    )
    SIZE_UNKNOWN = f"The data do not determine {{names}}: not even the size is known. {_EXCITE}"
    ENTANGLED = f"The data can barely tell {{names}} apart (correlation above {TIED}). {_EXCITE}"
    SECOND_PEAK = (
        "Another peak fits almost as well, with {values}. The standard errors do not cover it. "
        "Bound the parameters to rule out one of the two, or log an experiment that tells them apart."
    )
    ENDLESS_PROFILE = "The data do not determine {names}: the profile's interval has no end."
    CROWDED = (
        "{values} values were fitted to {readings} readings, so the noise and the standard errors come out about "
        "{share:.0%} too low. Share more parameters."
    )
    NOISY = (
        "The log-likelihood varies by {sd:.2g} between runs, so the estimates may be biased by more than their "
        "Monte Carlo errors. Use more particles, or the mixture filter."
    )
    BREAKDOWNS = (
        "The filter broke down at {count} plausible sets of values, which were taken to be impossible. That may bias "
        "the result, so bound the parameters to where the model holds. The first time: {cause}"
    )
    GATES_UNSETTLED = (
        "After {rounds} fits, the gates still skip other readings than those that the last fit left out. "
        "Widen the gates, or blank the faulty readings."
    )
    WRONG_HOLD = (
        "The input {name!r} {hold} between rows, but {evidence}. If it was sampled from a signal that moves between "
        'them, give it hold = "{better}".'
    )
    MORE = "There are {count} more warnings about single experiments. Each one's estimate has its own."
    CHAINS_DISAGREE = (
        "The chains have not converged (r_hat up to {r_hat:.3g}, {acceptance:.0%} accepted). "
        "Use more samples or particles, or start from better values."
    )
    START_UNSET = (
        "The first rows were typically {size:.2g} sd from their predictions, so they may not have set the state. "
        "If the log does not begin at the prior, give the prior an sd that covers where it does."
    )
    NOTHING_TO_SCORE = "Sensor {name!r} has no reading to score."
    RUNS_FAILED = "The filter failed on {failed} of {runs} runs, which are left out. {cause}"
