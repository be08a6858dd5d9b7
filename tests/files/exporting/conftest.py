"""Build exported code with the machine's compilers, and call it."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from itokit import files

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]


def run(*command):
    """Run a program that must succeed, or skip if it is missing."""
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, (done.stdout + done.stderr)[:3000]
    return done.stdout


class Machine:
    """One state of an export, called as a program in C would."""

    def __init__(self, exported, single, name="first"):
        self.exported, self.real = exported, np.float32 if single else np.float64
        library = exported.source.with_name(f"{name}.so")
        sources = exported.source, exported.selftest
        run("gcc", "-std=c99", *STRICT, "-O1", "-shared", "-fPIC", "-DITOKIT_NO_MAIN", *sources, "-lm", "-o", library)
        self.c = ctypes.CDLL(str(library))
        self.memory = np.full(exported.state_bytes // 8, np.nan)
        self.state, self.params = ctypes.c_void_p(self.memory.ctypes.data), self.memory
        self.c.itokit_selftest.restype = ctypes.c_double
        self.c.itokit_init(self.state)

    def rebuilt(self):
        return Machine(self.exported, self.real is np.float32, "second")

    def array(self, values):
        return None if values is None else np.ascontiguousarray(values, dtype=self.real).ctypes

    def call(self, name, result, *arguments):
        function = getattr(self.c, f"itokit_{name}")
        function.restype = result
        return function(self.state, *arguments)

    def read(self, name, size):
        return np.array(self.call(name, ctypes.POINTER(np.ctypeslib.as_ctypes_type(self.real)))[:size])

    def selftest(self):
        worst = self.c.itokit_selftest(self.state)
        self.c.itokit_init(self.state)
        return worst

    def update(self, t, readings=None, inputs=None):
        return self.call("update", ctypes.c_int, ctypes.c_double(t), self.array(readings), self.array(inputs))

    def mean(self, size):
        return self.read("mean", size)

    def cov(self, size):
        real = np.ctypeslib.as_ctypes_type(self.real)
        return np.array([[self.call("covariance", real, i, j) for j in range(size)] for i in range(size)])

    @property
    def log_likelihood(self):
        return self.call("log_likelihood", ctypes.c_double)

    def warnings(self, part):
        return self.call(f"{part}_warnings", ctypes.c_uint)

    def control(self, t, x, inputs, known=None):
        chosen = np.full(inputs, np.nan, dtype=self.real)
        status = self.call("control", ctypes.c_int, ctypes.c_double(t), self.array(x), self.array(known), chosen.ctypes)
        return status, chosen

    def forecast(self, t, rows):
        return self.call("forecast", ctypes.c_int, ctypes.c_double(t), self.array(rows), len(rows))


@pytest.fixture
def machine(tmp_path_factory):
    def build(*parts, float32=False, **options):
        return Machine(files.export(tmp_path_factory.mktemp("c"), *parts, float32=float32, **options), float32)

    return build


@pytest.fixture(name="run")
def run_fixture():
    return run


@pytest.fixture
def sanitizers(tmp_path):
    """Return a compiler's flags for the sanitizers, or skip if even an empty program fails with them."""

    def flags(compiler):
        wanted = ["-std=c99", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
        (tmp_path / "empty.c").write_text("int main(void) { return 0; }\n")
        try:
            run(compiler, *wanted, tmp_path / "empty.c", "-o", tmp_path / "empty")
            run(tmp_path / "empty")
        except AssertionError:
            pytest.skip(f"the sanitizers of {compiler} do not work on this machine")
        return wanted

    return flags
