"""itokit control"""

import dataclasses
import functools
import math
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any, cast

from ... import control, files, filtering
from ...control.controller import Attempt, FilterChoice
from ...engine.errors import InputError, NumericalError, listing, warn
from ..arguments import NUMERICS
from ..choosing import choose_filter
from ..loading import FEW_PARTICLES, given, load_forecast, load_study, make_filter
from ..outcome import Fact, Outcome, Table, digits, rounded, settings, with_error
from ..output import write_csv

# MPPI and particle filters take a millisecond a call, so they get about this many by default.
_SLOW_CALLS = 40_000
_HEADER = "controller", "mean", "se", "median", "95% quantile", "95% CVaR", "violation", "minus the first", "its se"


def run(arguments: Namespace) -> Outcome:
    """Design a controller, and compare it with no control on the same fresh paths."""
    study = load_study(arguments)
    if arguments.method != "gradient" and given(arguments, "policy", "cvar"):
        raise InputError("--policy and --cvar apply only to --method gradient.")
    if arguments.method not in ("mpc", "mppi") and given(arguments, "lookahead"):
        raise InputError("--lookahead applies only to --method mpc and mppi.")
    if study.cost and study.cost.horizon == math.inf and arguments.until is None:
        raise InputError("The cost has no horizon, so give --until: the last time of the runs that measure it.")
    if study.cost and study.cost.horizon < math.inf and arguments.until is not None:
        raise InputError("--until applies only to a cost with horizon = inf. Change the horizon instead.")
    inputs = load_forecast(arguments)
    if inputs is None and study.model.known:
        raise InputError(f"The model has the known inputs {listing(study.model.known)}. Give their log with --inputs.")
    feedback, filter_facts = _feedback(arguments, study, inputs)
    controller = _design(arguments, study, feedback, inputs)
    controller.feedback = feedback and FilterChoice.of(feedback)
    slow = controller.method == "mppi" or (feedback is not None and not feedback.recursion.batched)
    periods = max(round(((arguments.until or controller.times[-1]) - controller.times[0]) / controller.period), 1)
    paths = min(max(_SLOW_CALLS // periods, 100), 1000) if slow else 2000 if controller.method == "mpc" else 20_000
    options = {"period": arguments.period, "inputs": inputs, "paths": paths, "progress": True}
    options |= given(arguments, *NUMERICS, "paths", "executor", "until")
    evaluate: Any = functools.partial(
        control.evaluate, study.model, cast(control.Cost, study.cost), study.prior, **options
    )
    result = evaluate(controller, feedback=feedback)
    evaluations = {controller.method: result}
    try:
        evaluations["no control"] = evaluate(None)
    except NumericalError:
        warn(["Without control, every path blows up, so there is nothing to compare with."])
    if arguments.out and arguments.out.lower().endswith(".csv"):
        write_csv(arguments.out, result.to_pandas())
    elif arguments.out:
        controller.save(arguments.out)
    facts = {"method": controller.method, **filter_facts, "converged": controller.converged}
    facts |= {"lookahead": ahead} if (ahead := getattr(controller, "lookahead", None)) else {}
    outcome = describe(f"Controlled: {study.model.name}", evaluations, facts | {"period": controller.period})
    notes = [Table("Notes on the design", (), [(note,) for note in controller.notes])] if controller.notes else []
    tried = [_designers(controller.tried)] if controller.tried else []
    details = {**outcome.details, "notes": list(controller.notes), "tried": [row._asdict() for row in controller.tried]}
    return dataclasses.replace(outcome, details=details, tables=[*outcome.tables, *tried, *notes])


def _feedback(arguments: Namespace, study: files.Study, inputs: Any) -> tuple[filtering.Filter | None, dict[str, Fact]]:
    """Return the filter that the controller sees, if any, and the facts about it."""
    if arguments.feedback != "filter":
        if given(arguments, "filter", "particles"):
            raise InputError("--filter and --particles apply only with --feedback filter.")
        return None, {"feedback": "state"}
    options = {"particles": FEW_PARTICLES} | given(arguments, "particles", "seed", "threads")
    if arguments.filter:
        kind, reason = arguments.filter, None
    elif arguments.method == "mppi":
        kind, reason = "particle", "The designer mppi plans from the particles."
    else:
        kind, reason = choose_filter(
            study, period=arguments.period, inputs=inputs, options=options, otherwise="particle"
        )
    return make_filter(kind, study, options), {"feedback": kind} | ({"chosen_because": reason} if reason else {})


def _designers(tried: Iterable[Attempt]) -> Table:
    rows = [
        (
            method,
            *(with_error(cost, se) if cost is not None and se is not None else (None, None)),
            violation and digits(violation, 2),
            remark,
        )
        for method, cost, se, violation, remark in tried
    ]
    return Table("The designers, on common trial paths", ("designer", "cost", "se", "violation", "remark"), rows)


def _design(
    arguments: Namespace, study: files.Study, feedback: filtering.Filter | None, inputs: Any
) -> control.Controller:
    options = {} if arguments.method == "lqr" else given(arguments, *NUMERICS, "policy", "cvar", "lookahead")
    if arguments.method not in ("lqr", "mppi"):
        options |= {"feedback": feedback, "progress": True}
    designer = getattr(control, "design" if arguments.method == "auto" else arguments.method)
    return designer(study.model, study.cost, study.prior, period=arguments.period, inputs=inputs, **options)


def describe(title: str, evaluations: Mapping[str, control.Evaluation], facts: dict[str, Fact]) -> Outcome:
    """Return the outcome for the first of the evaluations, beside the second if there is one."""
    (name, result), *others = evaluations.items()
    facts = settings(result, "cost", "cost_se", "violation", "violation_se") | facts | {"paths": len(result.costs)}
    facts |= settings(result, "failed", "scheme", "order", "accuracy", "step", "seed")
    comparison = {label: _figures(each, result) for label, each in evaluations.items()}
    rows = [(label, *_shown(figures.values())) for label, figures in comparison.items()]
    other, baseline = others[0] if others else ("", None)
    return Outcome(
        title,
        facts,
        {"comparison": comparison},
        [Table("Costs on the same simulated paths", _HEADER, rows)],
        [lambda: result.plot(baseline, (name, other))],
        precisions={key + end: getattr(result, f"{key}_se") for key in ("cost", "violation") for end in ("", "_se")},
    )


def _figures(result: control.Evaluation, first: control.Evaluation) -> dict[str, float | None]:
    tails = {"median": result.quantile(0.5), "quantile_95": result.quantile(0.95), "cvar_95": result.cvar(0.95)}
    difference = dict(zip(("difference", "difference_se"), result.minus(first)))
    return {"cost": result.cost, "cost_se": result.cost_se, **tails, "violation": result.violation, **difference}


def _shown(figures: Iterable[Any]) -> tuple[Any, ...]:
    mean, se, *tails, violation, difference, its_se = figures
    rough = (rounded(each, 5 * se) for each in tails)
    return *with_error(mean, se), *rough, violation and digits(violation, 2), *with_error(difference, its_se)
