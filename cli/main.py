"""Run a command, and turn what goes wrong into one plain message and an exit code."""

import atexit
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 for a numerical failure, 2 for bad input and 130 after Ctrl-C."""
    arguments = parser().parse_args(argv)
    arguments.argv = list(sys.argv[1:] if argv is None else argv)
    os.environ["MPLBACKEND"] = "agg"
    if argv is None:
        # The process is ours. Searching the libraries for garbage, as they load and at exit, takes a tenth of a run.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        # Imported only now, so that --help answers at once.
        from ..engine.errors import AccuracyWarning, InputError, NumericalError
        from .loading import cluster
        from .output import check_outputs, deliver

        try:
            check_outputs(arguments)
            with warnings.catch_warnings(record=True) as caught, cluster(arguments) as arguments.executor:
                warnings.simplefilter("always", AccuracyWarning)
                outcome = importlib.import_module(f".commands.{arguments.command}", __package__).run(arguments)
            messages = dict.fromkeys(str(each.message) for each in caught if each.category is AccuracyWarning)
            deliver(outcome, list(messages), arguments)
        except InputError as error:
            return _fail(error, 2)
        except NumericalError as error:
            return _fail(error, 1)
    except MemoryError:
        return _fail("Out of memory. Ask for fewer paths, particles or times.", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _fail(message: object, code: int) -> int:
    print(f"itokit: {message}", file=sys.stderr)
    return code
