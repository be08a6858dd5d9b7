"""What help() and an editor show of the public names."""

import dataclasses
import doctest
import inspect
import pydoc
import re
from pathlib import Path

import pytest

from itokit import control, files, filtering, sde
from itokit.control.dynamic_programming.tabulated import Tabulated
from itokit.control.laws import Feedback
from itokit.control.path_integral.planner import Planner
from itokit.control.predictive.receding import Receding

EXPORTED = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (sde, sde.legendre, filtering, control, files)
    for name in package.__all__
}
# Designers return these.
PUBLIC = EXPORTED | {kind.__name__: kind for kind in (Feedback, Tabulated, Planner, Receding)}


def sections(item):
    """Return the unindented lines of each numpydoc section."""
    parts = re.split(r"\n(\w+)\n-{3,}\n", inspect.getdoc(item) or "")
    return {title: re.findall(r"(?m)^\S.*", text) for title, text in zip(parts[1::2], parts[2::2])}


def described(item, title):
    lines = sections(item).get(title, [])
    return {name.strip(" *") for line in lines for name in line.split(":")[0].split(",")}


def signature_faults(function, documented):
    signature = inspect.signature(function)
    arguments = set(signature.parameters) - {"self", "cls"}
    if arguments != described(documented, "Parameters"):
        yield f"{function.__qualname__} has {sorted(arguments)}, but describes {described(documented, 'Parameters')}"
    if signature.return_annotation not in (None, "None") and not sections(documented).get("Returns"):
        yield f"{function.__qualname__} does not describe its result"
    for name, annotation in function.__annotations__.items():
        if str(annotation) in ("Any", "typing.Any", "Any | None"):
            yield f"{function.__qualname__} has Any for {name}"


def class_faults(kind):
    if dataclasses.is_dataclass(kind):
        known = {
            name for base in kind.__mro__ for title in ("Attributes", "Parameters") for name in described(base, title)
        }
        for field in dataclasses.fields(kind):
            if field.name not in known or str(field.type) in ("Any", "typing.Any"):
                yield f"the field {field.name} needs a description and a type"
    elif inspect.isfunction(kind.__init__):
        yield from signature_faults(kind.__init__, kind)
    for name, member in inspect.getmembers(kind):
        if name.startswith("_") and name != "__call__":
            continue
        if isinstance(member, property) and not inspect.getdoc(member):
            yield f"the property {name} is blank"
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield from signature_faults(member, member)
    if private := re.findall(r"[ (']_[a-z]\w*(?=[':=])", pydoc.plain(pydoc.render_doc(kind))):
        yield f"help() shows {private}"


def faults(item):
    if not item.__doc__:
        return ["no docstring"]
    if inspect.isclass(item):
        return list(class_faults(item))
    return list(signature_faults(item, item)) if inspect.isfunction(item) else []


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_results_and_fields_are_described(name):
    assert not faults(PUBLIC[name])


@pytest.mark.parametrize("name", EXPORTED)
def test_every_public_name_is_in_the_manual_and_its_examples_run(name):
    listed = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert f"`{name.rpartition('.')[2]}`" in listed
    for example in doctest.DocTestFinder(recurse=False).find(EXPORTED[name]):
        assert not doctest.DocTestRunner().run(example).failed


def test_the_check_finds_each_kind_of_fault():
    @dataclasses.dataclass
    class Careless:
        """Its size is mentioned, but not described."""

        size: int
        _hidden: int
        blank = property(lambda self: 0)

        def grow(self, step: "Any") -> int:  # noqa: F821
            """Grow by a step."""

    found = " ".join(faults(Careless))
    for fault in ("field size", "property blank", "has ['step']", "its result", "Any for step", "help() shows"):
        assert fault in found
