"""The reasons to doubt a controller: at a call, in closed loop, or after its design."""

from ..engine.findings import Kind


class CallDoubt(Kind):
    """What is doubtful about a chosen input. The step program raises the first five, whose bits the exported C has."""

    UNKEPT = (
        "{place}, the controller found no plan that keeps the constraints, and chose one that breaks them least. "
        "If it could have acted sooner, lengthen its lookahead."
    )
    UNSETTLED = (
        "{place}, the controller's plan had not settled at the limit on iterations, so its input may be far from the "
        "best."
    )
    NO_PLAN = (
        "{place}, the controller found no plan that stays finite, and kept to its last one. "
        "Check the state and the model."
    )
    TOO_SOON = "The controller was called twice within a period, and each call may use up the slew limit anew."
    NO_FORECAST = (
        "The known inputs are given from {first:.12g} to {last:.12g}, but needed from {start:.12g} to {end:.12g}. "
        "Their nearest values stand in. Give a longer forecast, or check its times."
    )
    OTHER_FORECAST = "{method} keeps to the known inputs of its design, and these differ. Use mpc to follow them."


class EvaluationDoubt(Kind):
    """What may have spoilt an evaluation."""

    FAILED_PATHS = (
        "{failed} of {paths} paths stopped being finite and were left out, so the true cost may be far higher. "
        "Check that the loop is stable, or shorten a step that you gave."
    )
    UNSTABLE_STEP = (
        "The step was unstable on about {share:.2g} of the paths, at least for a while. "
        "Use a shorter one, or leave the step out."
    )


class TrimDoubt(Kind):
    """What is wrong with an operating point."""

    NO_EQUILIBRIUM = (
        "No equilibrium was found. At the nearest point, {place}, the state {name!r} still drifts. "
        "Check that the inputs' bounds allow one, or give `about`."
    )
    UNKEPT = "No equilibrium keeps the constraints, and that at {place} breaks one. Widen the inputs' bounds."
    NO_CHEAPEST = "No equilibrium is the cheapest, as far ones cost ever less than that at {place}. Bound the inputs."
    KEEPS_MOVING = "At the operating point {names} keeps moving. No drift and no cost depends on that."
    UNREACHED = (
        "No input reaches {names}, which is unstable, so the cost has no limit. Give a horizon, or mend the model."
    )


class DesignDoubt(Kind):
    """Why a design has not converged."""

    OUTDONE = "On trial paths the design costs {cost:.4g}, but {name} costs only {least:.4g}. {remedy}"
    FAILS_ALONE = "On trial paths the design does not stay finite, but {name} costs only {least:.4g}. {remedy}"
    FAILS = "On trial paths the design does not stay finite. {remedy}"
    UNCHECKED = "The design could not be checked on trial paths. {error}"
    LONG_STEPS = "The design's own steps are too long for it. {finding}"
    TOO_RISKY = (
        "The constraints are broken on {share:.1%} of fresh paths, and the accepted risk is {risk:.1%}. "
        "They may be out of reach: loosen them, or widen the inputs' bounds."
    )
    RISK_UNCHECKED = "Without a forecast to design for, the risk is not checked. Give a typical one as inputs."

    LQR_INERT = "The regulator does no better than no control. {remedy}"
    LQR_CONSTRAINED = "lqr ignores the constraints. Use ilqg, mpc, gradient or dp to keep them."
    LQR_UNSTABLE = (
        "The cheapest feedback leaves the loop unstable, with a mode that grows at the rate {rate:.3g}. "
        "Lower the discount, or check that the inputs reach that mode."
    )
    LQR_STOP = "lqr designs as if no run ever stopped. Use dp or mppi to make use of the stop."

    PLAN_UNSETTLED = (
        "The plan has not converged in {iterations:.0f} iterations, so it may not be optimal. "
        "Smooth any kink in the model or the cost, bound the inputs, or use mppi or dp."
    )
    PLAN_STEPS = "The plan still changes at {steps} steps in a period. Smooth the model's switches."
    PLAN_JUMP = (
        "The drift or the cost jumps, and a plan follows slopes, so it may not be optimal. "
        "Smooth the jump, as with tanh for sign, or use dp or mppi."
    )
    PLAN_STOP = "A plan does not see the chance that noise stops a run, so it may not be optimal. Try dp."

    GRID_COARSE = (
        "The value function expects a cost of {expected:.3g}, but simulation gives {actual:.3g}, so the grid is too "
        "coarse. Give narrower ranges or more points."
    )
    GRID_LEFT = "The loop leaves the range of {name!r}, so the design is not optimal. Widen it with ranges."

    GRADIENT_STUCK = (
        "The search stopped at its first guess, so it has not converged. If it had iterations, the gradient is zero "
        "there: the input may be saturated, or the cost or the law flat. Give another Law, or use dp."
    )
    GRADIENT_UNSETTLED = (
        "The search has not converged: the cost can still fall by {gain:.1%} or more. Raise iterations."
    )
    GRADIENT_STOP = "A path's gradient does not see the chance that it stops, so the design may not be optimal. Try dp."


# What to try when a designer's controller fails on trial paths, or another does better there.
_DESIGN = "design (--method auto)"
REMEDIES = {
    "design": "Check the model, the cost and the inputs' bounds.",
    "lqr": (
        "About its operating point, the problem is not close to linear and quadratic. "
        f"Give another `about`, or use {_DESIGN}."
    ),
    "ilqg": f"The noise may carry the paths far from the plan. Use {_DESIGN}, or more starts.",
    "mpc": f"Lengthen the lookahead or, as a plan does not foresee the noise, use {_DESIGN}.",
    "mppi": f"Give more candidates, scenarios or lookahead, or use {_DESIGN}.",
    "dp": f"Give narrower ranges or more points, or use {_DESIGN}.",
    "gradient": f"Give another policy or more iterations, or use {_DESIGN}.",
}


class DesignNote(Kind):
    """What a design had to do without. Its result is checked all the same, so these do not warn."""

    NO_REGULATOR = "The design has no regulator to start from or to compare with. {error}"
    NO_PLAN = "The design has no plan of ilqg to start from or to compare with. {error}"
    STARTS_CUT_SHORT = (
        "The starts end in different optima, and the search among them reached its limit on work after {rounds} more "
        "rounds. A cheaper plan may exist. Try another seed, or more starts."
    )
    NO_LOOKAHEAD = (
        "No lookahead does as well on trial paths as the plan over the whole span. The best, {lookahead:g}, is used."
    )
    UNCHALLENGED = (
        "The problem is far from linear and quadratic where the paths go, but neither dp nor gradient applies, so "
        "nothing tells how much that costs."
    )
    UNCOUNTED = "The cost does not count {names}, which would run away. The gain is the cheapest that holds the plant."
    STAND_IN = "The {method} filter is too slow to tune a policy through, so an unscented filter stood in for it there."
    GRADIENTS_LEFT_OUT = (
        "The gradient was not finite on {share:.2g} of the paths, and the search left those parts out. "
        "Look for a root or a division at zero, or for a loop that blows up."
    )


class LeftOut(Kind):
    """Why `design` has not tried a designer."""

    NO_HORIZON = "It needs a horizon."
    CONSTRAINTS = "It ignores the constraints."
    NO_EXPORT = "It cannot be exported, so it runs only if you ask for it."
    EXACT = "Not needed, as lqr is exact for this problem."
    RUNAWAY = "It would let a state that costs nothing run away."
    GRID_SUFFICES = "Not needed, as dp has found the global optimum."
    PLAN_SUFFICES = "Not needed, as the paths stay near the plan of ilqg."
