import shutil
import subprocess
import sys
import zipfile

LAYERS = ["sde", "filtering", "control", "files", "cli"]


def test_the_wheel_holds_all_source_and_nothing_outside_itokit(root, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(root, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__"))
    command = [sys.executable, "-P", "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
    expected = [path for layer in LAYERS for path in (source / layer).rglob("*") if path.is_file()]
    assert packed == {f"itokit/{path.relative_to(source).as_posix()}" for path in expected}


def test_python_control_is_not_replaced():
    import control

    assert control.tf([1], [1, 1]).dcgain() == 1
