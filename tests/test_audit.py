"""A slice of the audit, which judges random problems by answers from code that shares nothing with itokit."""

import ast
import re
import subprocess
import sys

import pytest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("area", "problems", "method"),
    [
        ("simulations", 6, "simulate"),
        ("filters", 3, "mixture filter"),
        ("fits", 4, "fit"),
        ("controllers", 2, "design"),
    ],
)
def test_nothing_is_quietly_wrong(root, area, problems, method):
    command = [root / "benchmarks" / "run.py", "audit", "--seed", "1", "--areas", area, "--problems", str(problems)]
    printed = subprocess.check_output([sys.executable, *command], text=True)
    rows = re.findall(r"(?m)^\| (.+?) \| (\d+) \| (\d+) \| (\d+) \| (\d+) \|$", printed)
    counts = {name: [int(count) for count in row] for name, *row in rows}
    assert counts[method] == [problems, 0, 0, 0], printed
    assert not any(quietly_wrong for *_, quietly_wrong in counts.values()), printed


def test_the_exact_answers_take_nothing_from_itokit(root):
    solvers = list((root / "benchmarks" / "audit").glob("*_exact.py"))
    assert len(solvers) == 4
    for solver in solvers:
        imports = [
            node for node in ast.walk(ast.parse(solver.read_text())) if isinstance(node, ast.Import | ast.ImportFrom)
        ]
        assert not any("itokit" in ast.unparse(node) or getattr(node, "level", 0) for node in imports)
