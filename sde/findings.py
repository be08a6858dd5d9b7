"""The reasons to doubt simulated paths, whichever method simulates them."""

from ..engine.findings import Kind


class StepDoubt(Kind):
    """What a run's steps may have got wrong."""

    UNCHECKED = "No trial path stayed finite, so the steps are not checked. Compare with a run at a smaller tolerance."
    TOLERANCE_MISSED = (
        "The tolerance {tolerance:g} is not met: with {steps:,.0f} steps, the error in {name} is about {error:.2g}, "
        "which is {ratio:.2g} times what it allows. {remedy}"
    )
    TOLERANCE_UNSURE = (
        "The tolerance {tolerance:g} is not assured: with {steps:,.0f} steps, the error in {name} may reach "
        "{error:.2g}, which is {ratio:.2g} times what it allows. {remedy}"
    )
    FORCED = (
        "{count:,.0f} steps missed the tolerance, as their paths had reached the limit on steps or on round-off. "
        "Look for a switch that chatters, or for a state that runs into a singularity and needs a bound."
    )
    UNSEEN_SWITCH = (
        "A condition on the time stays so close to switching that a very short pulse may have been missed. "
        "Write it so that t appears only once, or give the signal as an input."
    )
    NO_CONVERGENCE = (
        "Order {order} does not converge at these steps (slope {slope:.2f}). Use smaller ones, or look for a jump or "
        "root."
    )
