"""itokit export"""

import shlex
from argparse import Namespace

from ... import control, files
from ...engine.errors import InputError, warn
from ..arguments import NUMERICS
from ..loading import FEW_PARTICLES, given, load_log, load_study, make_filter
from ..outcome import Outcome, Table

# For each filter that cannot be exported, the nearest that can.
_NEAREST = {"mixture": "particle", "guided": "particle", "enkf": "ukf"}


def run(arguments: Namespace) -> Outcome:
    """Write the model's filter and a saved controller as C."""
    study = load_study(arguments)
    controller = control.load(arguments.controller) if arguments.controller else None
    kind, reason = _filter(arguments, study, controller)
    settings = given(arguments, "particles", *NUMERICS)
    options = given(arguments, "float32", "prefix")
    if arguments.particles is not None and kind in ("ekf", "ukf"):
        raise InputError("--particles applies only to --filter particle.")
    if not arguments.log and given(arguments, "since", "until"):
        raise InputError("--from and --until choose the rows of --log, so give that too.")
    if kind == "none":
        if set(settings) - {"seed"}:
            raise InputError(f"--{min(set(settings) - {'seed'})} applies only to a filter.")
        filter, options = None, options | {"model": study.model, "prior": study.prior}
    else:
        scored = controller and controller.feedback
        particles = scored.particles if scored and scored.method == kind else FEW_PARTICLES
        filter = make_filter(kind, study, ({"particles": particles} if kind == "particle" else {}) | settings)
    options |= {"log": load_log(arguments)} if arguments.log else given(arguments, "period")
    written = files.export(arguments.out, filter, controller, **options)
    facts = {
        "filter": None if filter is None else kind,
        **({"chosen_because": reason} if reason else {}),
        "controller": controller and controller.method,
        "precision": "single" if arguments.float32 else "double",
        **{name: str(getattr(written, name)) for name in ("header", "source", "selftest")},
        "state_bytes": written.state_bytes,
        "table_bytes": written.table_bytes,
    }
    build = shlex.join(["cc", "-std=c99", "-O2", facts["selftest"], facts["source"], "-lm", "-o", "selftest"])
    return Outcome("C code", facts, tables=[Table("Next", (), [("run the self-test", f"{build} && ./selftest")])])


def _filter(arguments: Namespace, study: files.Study, controller: control.Controller | None) -> tuple[str, str | None]:
    """Return the kind of filter to write and, if the controller was scored with one, a word on how the two relate."""
    scored = controller and controller.feedback and controller.feedback.method
    if not (scored and study.sensors):
        return arguments.filter or ("none" if controller and not study.sensors else "ekf"), None
    if arguments.filter not in (None, scored):
        return arguments.filter, f"--filter asks for it. The controller was scored with the {scored} filter."
    if arguments.filter or scored not in _NEAREST:
        return scored, "The controller was scored with it."
    kind = _NEAREST[scored]
    change = (
        f"The controller was scored with the {scored} filter, which cannot be exported, so the {kind} filter is "
        f"written. To know the cost of that loop, run itokit control with --filter {kind}."
    )
    warn([change])
    return kind, f"It is the nearest to the {scored} filter that can be exported."
