"""itokit demo"""

import dataclasses
import warnings
from argparse import Namespace
from typing import Any

from ... import control, files, filtering
from ...engine.errors import AccuracyWarning
from ...engine.storage import make_folder
from ..loading import given
from ..outcome import Outcome
from ..output import copy_packaged, packaged, write_figure
from .control import describe

_PERIOD = 0.05


def run(arguments: Namespace) -> Outcome:
    """Keep the packaged reactor below its limit from a noisy thermometer, and compare with LQG."""
    folder, study = make_folder(arguments.out), files.load(packaged("reactor.toml"))
    assert study.cost
    model, cost, prior, arguments.model_text = study.model, study.cost, study.prior, study.text
    filter = filtering.UnscentedKalmanFilter(model, study.sensors, prior)
    options = given(arguments, "seed", "threads") | {"feedback": filter, "progress": True}
    # The regulator is here to show what comes of ignoring the constraint, so its warning of that would only confuse.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        regulator = control.lqr(model, cost, prior, period=_PERIOD)
    controllers = {
        "chance-constrained": control.gradient(
            model, cost, prior, period=_PERIOD, policy="affine", iterations=300, **options
        ),
        "LQG": regulator,
    }
    results = {name: control.evaluate(model, cost, prior, each, **options) for name, each in controllers.items()}
    outcome = describe(f"{model.name}, simulated: stay under {model.params['limit']:g} K in 95% of runs", results, {})

    def figure() -> Any:
        drawn = outcome.figures[0]()
        drawn.axes[1].axhline(model.params["limit"], color="k", linestyle=":")
        return drawn

    if not (folder / "reactor.toml").exists():  # the user may have edited it
        copy_packaged("reactor.toml", folder / "reactor.toml")
    controllers["chance-constrained"].save(folder / "reactor.controller")
    write_figure(folder / "reactor.png", figure())
    facts = outcome.facts | {"report": str(folder / "report.html")}
    return dataclasses.replace(outcome, facts=facts, figures=[figure], report=folder / "report.html")
