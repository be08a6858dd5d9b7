"""The cache on disk saves work, and no fault in it changes a result."""

import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numpy as np
import pytest

from itokit.engine import disk_cache
from itokit.engine.compiler.formula import Formula, symbols
from itokit.engine.compiler.llvm import jit, normals

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the cache needs POSIX's owners of files")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache that keeps even quick results."""
    monkeypatch.setenv("ITOKIT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(disk_cache, "_WORTH_A_FILE", -1)
    return tmp_path / "cache"


def entries(folder):
    return sorted(path for path in folder.rglob("*") if not path.is_dir())


def stored(function, module="itokit.example"):
    """Return a function as if it were one of the package's, with a count of the calls that reach it."""

    def counted(*arguments):
        cached.calls += 1
        return function(*arguments)

    counted.__module__ = module
    counted.__qualname__ = "example"
    cached = disk_cache.stored(counted)
    cached.calls = 0
    return cached


def times(factor):
    (x,) = symbols(1)
    return Formula.of([x], factor * x)


def test_equal_arguments_hit_and_others_miss(cache):
    at_two = stored(lambda formula, other: formula([2]) + other([2]))
    used = times(3)
    hash(used), used([1])  # what it has worked out meanwhile is no part of it
    assert at_two(used, used) == at_two(times(3), times(3)) == 12
    assert at_two.calls == 1
    assert at_two(times(3), times(3 + 2**-40)) == 12 + 2**-39
    assert at_two.calls == 2


class Setting(NamedTuple):
    value: int


def test_nothing_is_kept_that_depends_on_code_outside_the_package(cache):
    assert stored(lambda function: function(), "itokit.example")(lambda: 1) == 1
    assert stored(lambda setting: setting.value)(Setting(2)) == 2
    assert stored(Setting)(3) == (3,)
    assert stored(abs, "elsewhere")(-4) == 4
    assert not entries(cache)


DAMAGE = {
    "empty": lambda content, other: b"",
    "cut short": lambda content, other: content[:-1],
    "zeros": lambda content, other: bytes(len(content)),
    "one bit": lambda content, other: content[:40] + bytes([content[40] ^ 1]) + content[41:],
    "longer": lambda content, other: content + b"\0",
    "another entry": lambda content, other: other,
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_entry_is_made_again(cache, damage):
    square = stored(lambda x: x * x)
    square(2), square(3)
    first, second = entries(cache)
    first.write_bytes(damage(first.read_bytes(), second.read_bytes()))
    assert [square(x) for x in (2, 3, 2, 3)] == [4, 9, 4, 9]
    assert square.calls == 3


def as_link(path):
    path.symlink_to(path.rename(path.parents[2] / "moved"))


def instead(make):
    return lambda path: (path.unlink(), make(path))


def given_away(path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.chown(path, 12345, -1)


DOUBTS = {
    "file for the group": lambda path: path.chmod(0o620),
    "file for all": lambda path: path.chmod(0o602),
    "folder for the group": lambda path: path.parent.chmod(0o770),
    "folder for all": lambda path: path.parent.chmod(0o1707),
    "another's file": given_away,
    "another's folder": lambda path: given_away(path.parent),
    "link": as_link,
    "linked folder": lambda path: path.parent.symlink_to(path.parent.rename(path.parents[2] / "moved")),
    "pipe": instead(lambda path: os.mkfifo(path)),
    "folder": instead(Path.mkdir),
}


@pytest.mark.parametrize("change", DOUBTS.values(), ids=DOUBTS)
def test_nothing_is_loaded_that_another_user_could_have_written(cache, change):
    assert stored(lambda: "planted")() == stored(lambda: "own")() == "planted"
    change(*entries(cache))
    assert stored(lambda: "own")() == "own"


def test_a_loose_umask_and_a_shared_parent_leave_the_cache_private_and_working(cache):
    cache.mkdir()
    cache.chmod(0o1777)
    square = stored(lambda x: x * x)
    usual = os.umask(0)
    try:
        assert (square(2), square(2), square.calls) == (4, 4, 1)
    finally:
        os.umask(usual)
    assert not any(path.stat().st_mode & 0o077 for path in cache.rglob("*"))


@pytest.mark.parametrize("fault", [errno.EROFS, errno.EACCES, errno.ENOSPC])
def test_a_cache_that_cannot_be_written_is_still_read(cache, monkeypatch, fault):
    def refuse(*arguments, **options):
        raise OSError(fault, os.strerror(fault))

    square = stored(lambda x: x * x)
    square(2)
    # Permissions would not stop root.
    for name in ("os.mkdir", "os.utime", "tempfile.mkstemp"):
        monkeypatch.setattr(name, refuse)
    assert (square(2), square.calls) == (4, 1)
    assert (square(3), square(3), square.calls) == (9, 9, 3)


def test_a_cache_that_is_deleted_or_cannot_exist_is_no_error(cache):
    square = stored(lambda x: shutil.rmtree(cache, ignore_errors=True) or x * x)
    assert square(2) == 4
    cache.write_text("a file")
    assert square(2) == 4
    assert cache.read_text() == "a file"


def test_the_cap_removes_what_was_used_longest_ago_and_no_other_file(cache, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 100_000)
    noise = stored(lambda seed: np.random.default_rng(seed).bytes(5000))
    noise(0)
    (cache / "notes.txt").write_text("mine")
    for seed in range(1, 60):
        for path in entries(cache):  # a second goes by, whatever the clock's resolution
            os.utime(path, (0, path.stat().st_mtime - 1))
        noise(seed), noise(0)
        assert sum(path.stat().st_size for path in entries(cache)) <= 100_000
    noise(59), noise(50)
    assert noise.calls == 60
    noise(1)
    assert noise.calls == 61
    assert (cache / "notes.txt").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
@pytest.mark.parametrize(
    ("settings", "folder"),
    [
        ({}, "home/.cache/itokit"),
        ({"XDG_CACHE_HOME": "{}/xdg"}, "xdg/itokit"),
        ({"XDG_CACHE_HOME": "relative", "ITOKIT_CACHE": ""}, "home/.cache/itokit"),
        ({"XDG_CACHE_HOME": "{}/xdg", "ITOKIT_CACHE": "{}/moved"}, "moved"),
        ({"ITOKIT_CACHE": "off"}, None),
    ],
)
def test_the_environment_moves_the_cache_or_turns_it_off(cache, tmp_path, monkeypatch, settings, folder):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ITOKIT_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    for name, value in ({"HOME": "{}/home"} | settings).items():
        monkeypatch.setenv(name, value.format(tmp_path))
    assert stored(abs)(-1) == 1
    assert [path.parents[1] for path in entries(tmp_path)] == ([tmp_path / folder] if folder else [])
    assert folder or not list(tmp_path.iterdir())


def test_code_for_another_processor_or_llvm_is_not_used(cache, monkeypatch):
    def entries_after_compiling():
        jit._compile(normals.generator_source(), jit._target())
        return len(entries(cache))

    monkeypatch.delenv("ITOKIT_CPU", raising=False)
    assert entries_after_compiling() == entries_after_compiling() == 1
    monkeypatch.setenv("ITOKIT_CPU", "generic")
    assert entries_after_compiling() == 2
    monkeypatch.setattr(llvmlite, "__version__", "99")
    assert entries_after_compiling() == 3


# Prints the results of some work, and how many programs it built and modules it compiled for them.
COUNTED = """
import json, pickle, sys
from pathlib import Path
import llvmlite.binding as llvm
from itokit import files, filtering, sde
from itokit.engine import disk_cache
from itokit.engine.compiler import Program

disk_cache._WORTH_A_FILE = -1
made = []
for kind, name in (Program, "__init__"), (llvm.TargetMachine, "emit_object"):
    def counted(*arguments, method=getattr(kind, name), **options):
        made.append(method)
        return method(*arguments, **options)
    setattr(kind, name, counted)
model = sde.Model(lambda t, x, u, p: -x**3, lambda t, x, u, p: 0.5, states=1)
{work}
print(json.dumps([result, len(made)]))
"""
SIMULATION = "result = sde.simulate(model, 1, [0, 1], paths=3, step=0.1, order=0.5, seed=1).states.tolist()"
EVERYTHING = """
sensors = [filtering.Sensor("y", lambda t, x, u, p: x[0], 0.1)]
filter = filtering.ExtendedKalmanFilter(model, sensors, filtering.Prior(1))
exported = files.export(sys.argv[1], filter, period=0.1)
result = [filter.update(t, [0.5]).tolist() for t in (0, 0.1, 0.2)] + [Path(exported.source).read_text()]
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from itokit.engine.compiler.drawing import _drawing_routine
kernel = _drawing_routine().callees["drawing"]
with ProcessPoolExecutor(1, get_context("spawn")) as executor:
    result.append(executor.submit(kernel, 2, {"count": [1]}).result()["normals"].tolist())
    result.append(sde.simulate(model, 1, [0, 1], paths=3, seed=1, executor=executor).states.tolist())
"""


def started(work, *arguments, **environment):
    line = [sys.executable, "-P", "-c", COUNTED.format(work=work), *arguments]
    return subprocess.Popen(line, stdout=subprocess.PIPE, env=os.environ | environment)


def finished(process):
    return json.loads(process.communicate()[0])


def test_a_second_process_builds_and_compiles_nothing(cache):
    first, made = finished(started(SIMULATION))
    assert made > 0
    assert finished(started(SIMULATION)) == [first, 0]


@pytest.mark.slow
def test_processes_share_a_cache_for_online_calls_export_and_workers(cache, tmp_path):
    expected, made = finished(started(EVERYTHING, tmp_path / "off", ITOKIT_CACHE="off"))
    assert made > 0 and not cache.exists()
    racing = [started(EVERYTHING, tmp_path / name) for name in "abc"]
    assert [finished(each)[0] for each in racing] == [expected] * 3
    assert finished(started(EVERYTHING, tmp_path / "hit")) == [expected, 0]
    for path in entries(cache)[::2]:
        path.write_bytes(path.read_bytes()[:-5])
    assert finished(started(EVERYTHING, tmp_path / "damaged"))[0] == expected


@pytest.mark.slow
def test_a_disk_that_fills_within_a_write_leaves_no_part_of_an_entry(cache):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))\n"
    assert finished(started(full + SIMULATION, PYTHONDONTWRITEBYTECODE="1")) == finished(
        started(SIMULATION, ITOKIT_CACHE="off")
    )
    assert cache.exists() and not entries(cache)


@pytest.mark.slow
def test_code_of_another_source_or_casadi_is_not_used(cache, root, tmp_path):
    copy = tmp_path / "source" / "itokit"
    shutil.copytree(root, copy, ignore=shutil.ignore_patterns(".*", "build", "docs", "tests", "__pycache__"))

    def run(before=""):
        return finished(started(before + SIMULATION, PYTHONPATH=str(copy.parent), PYTHONDONTWRITEBYTECODE="1"))

    first = run()
    assert run() == [first[0], 0]
    assert run("import casadi; casadi.CasadiMeta.version = lambda: '99'\n") == first
    # A process whose source is edited under it can neither use entries nor leave any.
    before = entries(cache)
    assert run(f"with open({str(copy / 'sde' / 'model.py')!r}, 'a') as stream: stream.write('# new')\n") == first
    assert entries(cache) == before
    assert run() == first
