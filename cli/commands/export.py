"""itokit export"""

import shlex
from argparse import Namespace

from ... import control, files
from ...engine.errors import InputError
from ..arguments import NUMERICS
from ..loading import FEW_PARTICLES, given, load_log, load_study, make_filter
from ..outcome import Outcome, Table


def run(arguments: Namespace) -> Outcome:
    """Write the model's filter and a saved controller as C."""
    study = load_study(arguments)
    controller = control.load(arguments.controller) if arguments.controller else None
    kind = arguments.filter or ("none" if controller and not study.sensors else "ekf")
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
        filter = make_filter(kind, study, ({"particles": FEW_PARTICLES} if kind == "particle" else {}) | settings)
    options |= {"log": load_log(arguments)} if arguments.log else given(arguments, "period")
    written = files.export(arguments.out, filter, controller, **options)
    facts = {
        "filter": None if filter is None else kind,
        "controller": controller and controller.method,
        "precision": "single" if arguments.float32 else "double",
        **{name: str(getattr(written, name)) for name in ("header", "source", "selftest")},
        "state_bytes": written.state_bytes,
        "table_bytes": written.table_bytes,
    }
    build = shlex.join(["cc", "-std=c99", "-O2", facts["selftest"], facts["source"], "-lm", "-o", "selftest"])
    return Outcome("C code", facts, tables=[Table("Next", (), [("run the self-test", f"{build} && ./selftest")])])
