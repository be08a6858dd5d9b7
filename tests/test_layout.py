"""Imports run one way, as docs/architecture.md says."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
# A folder may import from those before it. Its own files come before its subfolders, unless they are named here.
ORDER = """
    engine engine/compiler engine/compiler/llvm engine/compiler/c engine/compiler/program.py engine/compiler/routine.py
    engine/compiler/records.py engine/compiler/drawing.py engine/compiler/matrices.py
    engine/compiler/factors.py engine/compiler/__init__.py engine/archive.py
    sde/integrals sde sde/schemes sde/simulation sde/__init__.py
    filtering filtering/filter.py filtering/kalman filtering/transition.py
    filtering/particle filtering/mixture filtering/kalman/filters.py
    filtering/estimation filtering/experiments filtering/__init__.py
    control control/closed_loop control/linear_quadratic control/draft.py control/trajectory
    control/dynamic_programming control/policy_search control/portfolio.py
    control/linear_quadratic/lqr.py control/trajectory/ilqg.py control/dynamic_programming/dp.py
    control/policy_search/gradient.py control/predictive control/path_integral control/selection.py
    control/saved.py control/__init__.py
    files files/logs files/logs/timing files/logs/reading.py files/exporting files/__init__.py cli cli/commands
""".split()  # noqa: SIM905
SOURCE = sorted(path for top in {name.split("/")[0] for name in ORDER} for path in (ROOT / top).rglob("*.py"))


def rank(path):
    name = path.relative_to(ROOT)
    return ORDER.index(name.as_posix() if name.as_posix() in ORDER else name.parent.as_posix())


def imported(path):
    """Yield the source files that a file imports, at any depth in it."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert "itokit" not in ast.unparse(node), f"{path} must import its own package relatively"
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                candidates = [base / f"{alias.name}.py", base / alias.name / "__init__.py", base / "__init__.py"]
                target = next((each for each in candidates if each.exists()), base.with_suffix(".py"))
                if target in SOURCE:
                    yield target


def test_imports_run_one_way():
    upwards = [f"{path} imports {target}" for path in SOURCE for target in imported(path) if rank(target) > rank(path)]
    assert not upwards


def test_no_files_import_each_other_in_a_circle():
    graph = {path: set(imported(path)) for path in SOURCE}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(SOURCE)
