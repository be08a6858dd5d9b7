"""What only a whole process can show."""

import json
import os
import platform
import signal
import subprocess
import sys
from pathlib import Path

import pytest

COMMAND = Path(sys.executable).with_name("itokit")


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="these are x86 processors")
def test_code_for_processors_without_avx512_gives_the_same_result(root):
    def last_angle(**settings):
        line = [COMMAND, "simulate", root / "examples/models/swing_up.toml", "--until=1", "--paths=99", "--json"]
        output = subprocess.run(line, env=os.environ | settings, capture_output=True, check=True).stdout
        return json.loads(output)["last_state"]["angle"]

    # The second has only SSE2, which every x86-64 processor can run.
    assert last_angle() == pytest.approx(last_angle(ITOKIT_CPU="x86-64"), rel=1e-9)


def test_a_filter_imports_no_designer_no_other_filter_and_no_plots(root):
    code = "import sys, itokit.cli.main as cli; assert cli.main() == 0; print(*sys.modules)"
    line = ["filter", root / "examples/models/duffing.toml", root / "data/duffing_simulated.csv", "--method=ekf"]
    printed = subprocess.check_output([sys.executable, "-P", "-c", code, *line], text=True)
    modules = printed.splitlines()[-1].split()
    assert "itokit.filtering.filter" in modules
    needless = "control.controller", "filtering.particle", "filtering.estimation", "files.exporting", "matplotlib"
    assert not [name for name in modules if name.removeprefix("itokit.").startswith(needless)]


def test_help_imports_no_numerical_library():
    code = "import sys, itokit.cli.main; assert not {'numpy', 'casadi'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-P", "-c", code]).returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_compiled_run_that_would_take_hours(threads):
    code = f"""
import os, signal, threading
from itokit import sde
signal.signal(signal.SIGINT, signal.default_int_handler)
walk = sde.Model(lambda t, x, u, p: -x, lambda t, x, u, p: 1, states=1)
sde.simulate(walk, 0, [0, 1], step=1)
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
sde.simulate(walk, 0, [0, 1e9], step=1, paths=10_000, threads={threads})
"""
    finished = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, timeout=60)
    assert finished.returncode == -signal.SIGINT and b"kernel.py" in finished.stderr


@pytest.mark.slow
def test_out_is_written_through_standard_output(root, tmp_path):
    line = [COMMAND, "simulate", root / "examples/models/duffing.toml", "--until", "1", "--out", "/dev/stdout"]
    with open(tmp_path / "all.txt", "w") as stream:
        subprocess.run(line, stdout=stream, check=True)
    text = (tmp_path / "all.txt").read_text()
    assert text.index("time,") < text.index("Simulated:")


def test_a_small_controller_loads_without_reserving_the_limit(root):
    import tracemalloc

    from itokit import control

    tracemalloc.start()
    control.load(root / "tests/control/format_1/lqr.controller")
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert most < 2**26
