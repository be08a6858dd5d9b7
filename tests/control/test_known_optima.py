"""The least costs that the other tests state, found again without any designer."""

import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_script_reproduces_each_stated_optimum(root):
    if sys.platform != "linux":
        pytest.skip("the benchmarks run on Linux")
    printed = subprocess.check_output([sys.executable, root / "benchmarks" / "run.py", "optima"], text=True)
    assert printed.count("off the stated") == 9
    assert "MISSED" not in printed
