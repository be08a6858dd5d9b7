"""The options that all examples take."""

import argparse
from pathlib import Path

MODELS = Path(__file__).with_name("models")


def options(*positional):
    parser = argparse.ArgumentParser()
    for name in positional:
        parser.add_argument(name)
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument("--out", help="save the figure here, in place of showing it")
    return parser.parse_args()


def save(figure, path):
    from matplotlib import pyplot

    figure.savefig(path, dpi=90) if path else pyplot.show()
