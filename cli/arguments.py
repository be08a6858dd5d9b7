"""The command line's grammar."""

import argparse
from typing import Any, NoReturn

_OPTIONS: dict[str, dict[str, Any]] = {
    "model": {"metavar": "MODEL", "help": "model file (TOML)"},
    "log": {"metavar": "LOG", "help": "log file (CSV, text or xlsx)"},
    "--order": {"type": float, "metavar": "{0.5,1.0,1.5,2.0}", "help": "order of the scheme (default 1.5)"},
    "--step": {"type": float, "metavar": "H", "help": "longest step (default: chosen from the model)"},
    "--accuracy": {
        "choices": ["law", "path"],
        "help": "get the distribution right (default), or each path too",
    },
    "--tolerance": {"type": float, "metavar": "E", "help": "error allowed when choosing the step"},
    "--seed": {"type": int, "default": 0, "metavar": "N", "help": "seed of all randomness (default 0)"},
    "--threads": {"type": int, "metavar": "N", "help": "threads to use (default: all processors)"},
    "--set": {"action": "append", "default": [], "metavar": "NAME=VALUE", "help": "change a parameter"},
    "--plot": {"metavar": "FILE", "help": "save the figure as .png, .svg or .pdf"},
    "--json": {"action": "store_true", "help": "print one JSON object and nothing else"},
}
_NUMERICS = ("--order", "--step", "--accuracy", "--tolerance", "--seed", "--threads", "--set")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    root = _Parser(
        prog="itokit", description="Simulate, filter, fit and control stochastic models.", allow_abbrev=False
    )
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *shared: str) -> Any:
        made = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)
        for option in (*shared, "--json"):
            made.add_argument(option, **_OPTIONS[option])
        return made.add_argument

    add = command("demo", "run a small example from model to result", "--seed", "--threads")
    add("--out", default="itokit-demo", metavar="DIR", help="folder for the results (default itokit-demo)")

    add = command("simulate", "simulate paths of a model", "model", *_NUMERICS, "--plot")
    add("--until", type=float, required=True, metavar="T", help="last time")
    add("--every", type=float, metavar="DT", help="time between outputs (default: a hundredth of the span)")
    add("--inputs", dest="log", metavar="LOG", help="log of the inputs (default: zero)")
    add("--paths", type=float, default=1, metavar="N", help="number of paths (default 1)")
    add("--out", metavar="FILE", help="write the paths as CSV")

    add = command("filter", "estimate the states from a log", "model", "log", *_NUMERICS, "--plot")
    add("--method", choices=["particle"], default="particle", help="(default particle)")
    add("--particles", type=float, metavar="N", help="size of the cloud (default 10000)")
    add("--until", type=float, metavar="T", help="ignore rows after this time")
    add("--out", metavar="FILE", help="write the estimate as CSV")

    add = command(
        "convergence", "measure the strong error of each order", "model", "--seed", "--threads", "--set", "--plot"
    )
    add("--until", type=float, metavar="T", help="last time (default: two time scales after the start)")
    add("--inputs", dest="log", metavar="LOG", help="log of the inputs (default: zero)")
    add("--order", type=float, action="append", metavar="G", help="an order to study; may repeat (default: all)")
    add("--step", type=float, metavar="H", help="the longest of five halving steps")
    add("--tolerance", type=float, metavar="E", help="strong error wanted (default: 0.1%% of the distance moved)")
    add("--paths", type=float, default=200, metavar="N", help="number of paths (default 200)")
    add("--out", metavar="FILE", help="write the errors and times as CSV")
    return root
