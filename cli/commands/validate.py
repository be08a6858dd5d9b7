"""itokit validate"""

from argparse import Namespace

from ... import filtering
from ...engine.errors import listing, warn
from ..arguments import NUMERICS
from ..choosing import LONG_LOG, choose_filter
from ..loading import FEW_PARTICLES, given, load_experiments, load_study, make_filter
from ..outcome import Outcome, Table, digits, rounded, settings
from ..output import write_csv


def run(arguments: Namespace) -> Outcome:
    """Predict the logs, and score each sensor."""
    study, logs = load_study(arguments), load_experiments(arguments, arguments.logs)
    options = given(arguments, "particles", *NUMERICS)
    method, reason = (arguments.method, None) if arguments.method else choose_filter(study, logs, options=options)
    if reason and method == "mixture":
        options = {"particles": FEW_PARTICLES} | options
        if sum(map(len, logs.values() if isinstance(logs, dict) else [logs])) > LONG_LOG:
            warn([f"{reason} The bands may be wrong: give --method mixture, which is slow on so many rows."])
            method, reason = "ekf", "The mixture filter would be slow on so many rows."
    filter = make_filter(method, study, options)
    result = filtering.validate(filter, logs, arguments.ahead, progress=True)
    if study.each:
        warn([f"{listing(study.each)} is fitted for each experiment, but all these logs get the file's one value."])
    if arguments.out:
        write_csv(arguments.out, result.to_pandas())
    rows = [
        # What is left unexplained decides how many digits the share needs.
        (name, count, digits(result.rmse[name]), _percent(share, 1 - share), _percent(result.coverage[name], 0.01))
        for (name, count), share in zip(result.readings.items(), result.explained.values())
    ]
    facts = {"prediction": "free simulation" if result.ahead is None else "ahead", "method": method}
    facts |= {"chosen_because": reason} if reason else {}
    return Outcome(
        f"Validated: {study.model.name}",
        facts | settings(result, "ahead") | ({"experiments": len(logs)} if isinstance(logs, dict) else {}),
        settings(result, "rmse", "explained", "coverage", "readings"),
        [Table("Scores", ("sensor", "readings", "RMSE", "variance explained", "in the 90% band"), rows)],
        [result.plot],
    )


def _percent(share: float, error: float) -> str | None:
    return f"{rounded(100 * share, min(100 * error, 1))}%" if share == share else None
