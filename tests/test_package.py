import ast
import importlib.metadata
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import itokit
from itokit.cli.main import main

LAYERS = ["engine", "sde", "filtering", "control", "files", "cli"]
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_wheel_holds_all_source_and_nothing_outside_itokit(root, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(root, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))
    command = [sys.executable, "-P", "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    expected = [path for layer in LAYERS for path in (source / layer).rglob("*") if path.is_file()]
    expected += [source / "__init__.py", source / "py.typed"]
    assert packed == {f"itokit/{path.relative_to(source).as_posix()}" for path in expected}


def test_the_version_is_the_installed_one(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.split() == ["itokit", itokit.__version__]
    assert itokit.__version__ == importlib.metadata.version("itokit")


def test_python_control_is_not_replaced():
    import control

    assert control.tf([1], [1, 1]).dcgain() == 1


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["0", "1"])
def test_python_m_pytest_finds_python_control(root, workers):
    test = "tests/test_package.py::test_python_control_is_not_replaced"
    line = [sys.executable, "-m", "pytest", "-n", workers, "-p", "no:cacheprovider", test]
    finished = subprocess.run(line, cwd=root, capture_output=True, text=True)
    assert "1 passed" in finished.stdout, finished.stdout


@pytest.mark.parametrize("layer", ["sde", "filtering", "control", "files"])
def test_public_names_are_there_on_demand(layer):
    package = importlib.import_module(f"itokit.{layer}")
    assert set(package.__all__) <= set(dir(package))
    # A module of the same name would take a function's place once it is imported.
    assert {each.name for each in pkgutil.iter_modules(package.__path__)} & set(package.__all__) <= {"legendre"}
    assert [getattr(package, name).__name__.split(".")[-1] for name in package.__all__] == package.__all__
    with pytest.raises(AttributeError, match=f"'itokit.{layer}' has no attribute 'nothing'"):
        _ = package.nothing


@pytest.mark.slow
def test_any_public_name_can_be_the_first_to_be_imported():
    code = """
import importlib, sys
for layer in ("sde", "filtering", "control", "files"):
    for name in importlib.import_module(f"itokit.{layer}").__all__:
        for module in [module for module in sys.modules if module.startswith("itokit.")]:
            del sys.modules[module]
        getattr(importlib.import_module(f"itokit.{layer}"), name)
"""
    subprocess.run([sys.executable, "-P", "-c", code], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order in an empty folder. A TOML block is saved under the name in its first line."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path(code.split()[1]).write_text(code)
        for line in code.splitlines() if language == "sh" else ():
            # The demo has a test of its own.
            if line.startswith("itokit ") and not line.startswith("itokit demo"):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    source = "".join(path.read_text() for path in ROOT.glob("tests/**/*.py"))
    assert all(f"def {name}(" in source for name in re.findall(r"`(test_\w+)`", text))


def test_each_phrase_on_the_page_of_warnings_is_in_a_message():
    texts = [
        node.value
        for layer in LAYERS
        for path in (ROOT / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    cells = re.findall(r"(?m)^\| (`.*?`) \|", (ROOT / "docs" / "warnings.md").read_text())
    phrases = [phrase for cell in cells for phrase in re.findall("`(.*?)`", cell)]
    assert len(phrases) > 60
    assert [phrase for phrase in phrases if not any(phrase in text for text in texts)] == []


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_c_in_the_manual_compiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert (
        main(["new", "rig"])
        == main(shlex.split("control rig/model.toml --period 0.2 --method lqr --out c --paths 10"))
        == 0
    )
    assert main(shlex.split("export rig/model.toml --controller c --out .")) == 0
    Path("loop.c").write_text(re.findall(r"```c\n(.*?)```", (ROOT / "docs" / "export.md").read_text(), re.DOTALL)[0])
    assert subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "-c", "loop.c"]).returncode == 0
