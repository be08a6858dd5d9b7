"""Random problems with exact answers, to count how often a result is wrong without a warning."""

import argparse
import collections
import importlib
import time

import numpy as np

from .outcome import VERDICTS

# Each area is a module with a list of FAMILIES. A family is a function that draws a problem from a generator, solves it
# exactly without itokit, and returns the problem in words and an `Outcome` for each method that it tried.
AREAS = ("simulations", "filters", "fits", "controllers")


def solve(area, seed, index):
    """Draw and solve one problem, which depends on nothing but these three."""
    families = importlib.import_module(f".{area}", __name__).FAMILIES
    family = families[index % len(families)]
    return family.__name__, *family(np.random.default_rng([seed, AREAS.index(area), index]))


def run(arguments=()):
    parser = argparse.ArgumentParser(prog="run.py audit", description=__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--areas", nargs="+", choices=AREAS, default=AREAS)
    parser.add_argument("--problems", type=int, default=50, help="how many to draw in each area")
    parser.add_argument("--only", nargs="+", type=int, help="the numbers of the problems to run again")
    parser.add_argument("--all", action="store_true", help="also list the results that are right")
    options = parser.parse_args(arguments)
    counts = collections.defaultdict(collections.Counter)
    for area in options.areas:
        for index in options.only or range(options.problems):
            start = time.perf_counter()
            family, problem, outcomes = solve(area, options.seed, index)
            for outcome in outcomes:
                counts[outcome.method][outcome.verdict] += 1
            if shown := [each for each in outcomes if options.all or each.verdict != "right"]:
                print(f"{area} {index}, {family}, {time.perf_counter() - start:.1f} s: {problem}")
                for each in shown:
                    warnings = " ".join(each.warnings)[:160]
                    print(
                        f"    {each.method}: {each.verdict}, at {each.error:.2f} of the limit. {warnings}", flush=True
                    )
    print("\n| Method |", " | ".join(map(str.capitalize, VERDICTS)), "|")
    print("| --- " * (1 + len(VERDICTS)) + "|")
    for method, count in counts.items():
        print(f"| {method} |", " | ".join(str(count[verdict]) for verdict in VERDICTS), "|")
