import doctest
import pickle

import numpy as np
import pytest

from itokit.engine import findings
from itokit.engine.compiler import Job, Program, Record, Routine, Value, entry, records


class Belief(Record):
    time: Value = entry(kind="instant")
    mean: Value = entry("states")
    cov: Value = entry("states", "states")


class Doubt(findings.Kind):
    FIRST = "One."
    SECOND = "It was {size:.1f}."


LAYOUT = Belief.layout({"states": 2})
BELIEF = Belief(0.5, [1, 2], [[3, 4], [5, 6]])


@pytest.mark.parametrize("module", [records, findings])
def test_the_examples_run(module):
    assert doctest.testmod(module) == (0, 3)


def test_a_kernel_finds_each_entry_where_python_packed_it():
    program = Program()
    belief = LAYOUT.read(program, "belief", shared=True)
    program.write("later", *belief.replace(time=belief.time + belief.cov[1]))
    later = LAYOUT.unpack(program.compile()(1, {"belief": LAYOUT.pack(BELIEF)})["later"][:, 0])
    assert [value.tolist() for value in later] == [4.5, [1, 2], [[3, 4], [5, 6]]]


def test_a_routine_keeps_each_entry_in_a_field():
    routine = Routine()
    kept = LAYOUT.fields(routine, "kept")
    kept.mean.put(2 * LAYOUT.load(routine, kept).mean)
    binding = Job(routine.finished(), BELIEF.map(np.array).named(), {}).bound()
    binding.call()
    assert LAYOUT.arrays(binding.arrays).mean.tolist() == [2, 4]


def test_a_finding_keeps_its_kind_in_another_process():
    finding = pickle.loads(pickle.dumps(Doubt.SECOND(size=2)))
    assert (finding, finding.kind) == ("It was 2.0.", Doubt.SECOND)
    assert Doubt.SECOND.among(Doubt.flags({Doubt.FIRST: np.ones(2), Doubt.SECOND: np.arange(2)})).tolist() == [0, 1]
