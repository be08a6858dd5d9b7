"""The command line's grammar."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn, TypedDict

from .. import __version__


def number_or_fraction(text: str) -> float:
    """Read a number such as 0.25 or 1/610.35."""
    above, slash, below = text.partition("/")
    try:
        return float(above) / (float(below) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or a fraction, such as 0.25 or 1/610.35") from None


class _Option(TypedDict, total=False):
    """Keywords of `argparse.ArgumentParser.add_argument`."""

    action: str
    choices: list[str]
    default: object
    dest: str
    help: str
    metavar: str
    nargs: str
    type: Callable[[str], object]


_OPTIONS: dict[str, _Option] = {
    "model": {"metavar": "MODEL", "help": "model file (TOML)"},
    "log": {"metavar": "LOG", "help": "log file (text, xlsx, MAT or Parquet)"},
    "logs": {"nargs": "+", "metavar": "LOG", "help": "log files (text, xlsx, MAT or Parquet), one for each experiment"},
    "LOG?": {"nargs": "?", "metavar": "LOG", "help": "log file (text, xlsx, MAT or Parquet)"},
    "--from": {"type": float, "dest": "since", "metavar": "T", "help": "ignore rows before this time"},
    "--until": {"type": float, "metavar": "T", "help": "ignore rows after this time"},
    "--group": {
        "metavar": "COLUMN",
        "help": "a column that tells a log's experiments apart, or 'run' where time starts again",
    },
    "--inputs": {
        "dest": "log",
        "metavar": "LOG",
        "help": "log of the inputs (default: zero), or for control of the known ones",
    },
    "--log": {"metavar": "LOG", "help": "log for the self-test to replay (default: simulated rows, --period apart)"},
    "--particles": {"type": float, "metavar": "N", "help": "size of the cloud"},
    "--scheme": {
        "choices": ["auto", "taylor", "exponential"],
        "help": "explicit Taylor-Ito steps, or exponential ones for a stiff model (default: the cheaper)",
    },
    "--order": {"type": float, "metavar": "G", "help": "strong order, from 0.5 to 3.0 in halves (default 1.5)"},
    "--step": {
        "type": number_or_fraction,
        "metavar": "H",
        "help": "longest step of a fixed grid (default: steps follow the state)",
    },
    "--accuracy": {
        "choices": ["law", "path"],
        "help": "get the distribution right (default), or each path too",
    },
    "--tolerance": {"type": float, "metavar": "E", "help": "error allowed at the outputs, as a share of the spread"},
    "--seed": {"type": int, "default": 0, "metavar": "N", "help": "seed of all randomness (default 0)"},
    "--threads": {"type": int, "metavar": "N", "help": "threads to use (default: all processors)"},
    "--set": {"action": "append", "default": [], "metavar": "NAME=VALUE", "help": "change a parameter"},
    "--column": {"action": "append", "metavar": "NAME=COLUMN", "help": "read a sensor or an input from this column"},
    "--scheduler": {"metavar": "ADDRESS", "help": "run on this Dask cluster, such as tcp://127.0.0.1:8786"},
    "--plot": {"metavar": "FILE", "help": "save the figure as .png, .svg or .pdf"},
    "--report": {"metavar": "FILE", "help": "write one HTML page with the plots, tables and settings"},
    "--json": {"action": "store_true", "help": "print one JSON object and nothing else"},
}
# The settings that the library takes under these names.
NUMERICS = ("scheme", "order", "step", "accuracy", "tolerance", "seed", "threads")
_NUMERICS = *(f"--{name}" for name in NUMERICS), "--scheduler", "--set"
# The keyword arguments of files.read_log.
LOG_OPTIONS: dict[str, _Option] = {
    "time": {
        "metavar": "COLUMN",
        "action": "append",
        "help": "the time column, by name or number; or several, as in Date,Hour",
    },
    "period": {
        "type": number_or_fraction,
        "metavar": "DT",
        "help": "time between rows, such as 1/610.35, if there is no time column",
    },
    "time_unit": {"metavar": "UNIT", "help": "ns, us, ms, s, min, h or d: turn times in this unit into seconds"},
    "time_format": {"metavar": "FORMAT", "help": "such as '%%d/%%m/%%Y %%H:%%M'"},
    "timezone": {"metavar": "ZONE", "help": "such as Europe/Paris, for daylight saving"},
    "header": {"type": int, "metavar": "LINE", "help": "the line that holds the names, or 0 for none"},
    "separator": {"metavar": "CHAR", "help": "a character, 'tab' or 'space'"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "the decimal mark"},
    "encoding": {"metavar": "NAME", "help": "such as cp1252"},
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "missing": {"type": float, "action": "append", "metavar": "X", "help": "a number that means no reading"},
}
_ROWS = "--from", "--until"
_FILTERS = ["particle", "guided", "mixture", "ekf", "ukf", "enkf"]
_DESIGNERS = ["auto", "ilqg", "mpc", "lqr", "gradient", "dp", "mppi"]


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    root = _CommandParser(
        prog="itokit", description="Simulate, filter, fit and control stochastic models.", allow_abbrev=False
    )
    root.add_argument("--version", action="version", version=f"itokit {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *shared: str) -> Any:
        made = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )
        for option in (*shared, "--report", "--json"):
            made.add_argument("log" if option == "LOG?" else option, **_OPTIONS[option])
        if {"log", "logs", "LOG?", "--inputs", "--log"} & set(shared):
            group = made.add_argument_group("reading the log, where it is not clear from the file")
            for option, settings in LOG_OPTIONS.items():
                # A controller has a period too.
                prefix = "log-" if (name, option) == ("control", "period") else ""
                group.add_argument(f"--{prefix}{option.replace('_', '-')}", **settings)
            group.add_argument("--column", **_OPTIONS["--column"])
        return made.add_argument

    add = command("demo", "control a simulated reactor from a noisy sensor", "--seed", "--threads")
    add("--out", default="itokit-demo", metavar="DIR", help="folder for the results (default itokit-demo)")

    add = command("new", "write a starter model and a simulated log", "--seed")
    add("out", nargs="?", default=".", metavar="DIR", help="folder for model.toml and log.csv (default: here)")

    command("check", "explain a model, and how a log's columns match it", "model", "LOG?", *_ROWS, "--group", "--set")

    add = command("simulate", "simulate paths of a model", "model", "--inputs", *_NUMERICS, "--plot")
    add("--until", type=float, required=True, metavar="T", help="last time")
    add(
        "--every", type=number_or_fraction, metavar="DT", help="time between outputs (default: a hundredth of the span)"
    )
    add("--paths", type=float, default=1, metavar="N", help="number of paths (default 1)")
    add("--summary", action="store_true", help="keep only statistics, so that any number of paths fits")
    add("--out", metavar="FILE", help="write the paths, or the summary, as CSV")

    add = command(
        "filter", "estimate the states from a log", "model", "log", *_ROWS, "--particles", *_NUMERICS, "--plot"
    )
    add("--method", choices=_FILTERS, help="(default: the simplest that passes its checks on the log)")
    add("--runs", type=float, metavar="N", help="also test the filter on N simulated logs like this one")
    add("--smooth", action="store_true", help="let later readings improve each row too")
    add("--out", metavar="FILE", help="write the estimate as CSV")

    experiments = "model", "logs", *_ROWS, "--group", "--particles", *_NUMERICS, "--plot"
    add = command("fit", "fit the parameters that are marked fit = true", *experiments)
    add("--method", choices=_FILTERS, help="ekf (default) and ukf maximise; the others sample by MCMC")
    add(
        "--maximize",
        "--maximise",
        action="store_true",
        help="maximise with any filter (by default particle, with --particles or counts)",
    )
    add(
        "--starts",
        type=int,
        metavar="N",
        help="searches in the first round: from the guess, and from decades around it (default 12)",
    )
    add("--profile", action="store_true", help="take the 95%% intervals from the profile likelihood")
    add("--samples", type=float, metavar="N", help="draws in each MCMC chain (default 1000)")
    add("--chains", type=int, metavar="N", help="MCMC chains (default 2)")
    add("--out", metavar="FITTED_MODEL", help="write the model file with the fitted values")

    add = command("validate", "score a model's predictions of other logs", *experiments)
    add("--ahead", type=number_or_fraction, metavar="T", help="predict this far ahead (default: a free simulation)")
    add("--method", choices=_FILTERS, help="(default: the simplest that passes its checks on the log)")
    add("--out", metavar="FILE", help="write the readings and their predictions as CSV")

    common = "model", "--inputs", "--seed", "--threads", "--set", "--plot"
    add = command("convergence", "measure the strong error of each order", *common)
    add("--until", type=float, metavar="T", help="last time (default: two time scales after the start)")
    add("--order", type=float, action="append", metavar="G", help="an order to study; may repeat (default: all)")
    add("--step", type=float, metavar="H", help="the longest of five halving steps")
    add("--tolerance", type=float, metavar="E", help="strong error wanted (default: 0.1%% of the distance moved)")
    add("--paths", type=float, default=200, metavar="N", help="number of paths (default 200)")
    add("--out", metavar="FILE", help="write the errors and times as CSV")

    add = command(
        "control", "design a controller and measure its cost", "model", "--inputs", "--particles", *_NUMERICS, "--plot"
    )
    add(
        "--method", choices=_DESIGNERS, default="auto", help="the designer (default auto: the best of those that apply)"
    )
    add("--period", type=number_or_fraction, required=True, metavar="DT", help="time for which each input is held")
    add("--lookahead", type=float, metavar="T", help="for mpc and mppi: how far to plan (default: by trial)")
    add("--until", type=float, metavar="T", help="last time of the measured runs, for a cost with horizon = inf")
    add("--feedback", choices=["state", "filter"], default="state", help="what the controller sees (default state)")
    add(
        "--filter",
        choices=_FILTERS,
        help="for --feedback filter (default: the simplest that passes its checks, or particle with mppi)",
    )
    add("--policy", choices=["network", "affine"], help="for gradient (default network)")
    add("--cvar", type=float, metavar="LEVEL", help="for gradient: minimise the mean cost beyond this quantile")
    add(
        "--paths",
        type=float,
        metavar="N",
        help="fresh paths to measure on (default 20000; fewer for mpc, mppi or particles)",
    )
    add("--out", metavar="FILE", help="save the controller; a name that ends in .csv gets trajectories instead")

    numerics = "--scheme", "--order", "--step", "--tolerance", "--seed", "--set"
    add = command("export", "write a filter and a controller as C", "model", "--log", *_ROWS, *numerics)
    add(
        "--filter",
        choices=[*_FILTERS, "none"],
        metavar="KIND",
        help="ekf, ukf, particle or none (default: the one that the controller was scored with, or else ekf)",
    )
    add("--particles", type=float, metavar="N", help="size of the cloud (default 1000)")
    add("--controller", metavar="FILE", help="a controller that itokit control has saved")
    add("--float32", action="store_true", help="compute in single precision")
    add("--prefix", default="itokit", metavar="NAME", help="starts the names of files and functions (default itokit)")
    add("--out", required=True, metavar="DIR", help="folder for the header, the source and the self-test")
    return root
