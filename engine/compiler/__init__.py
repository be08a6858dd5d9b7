"""Records users' functions as formulas, and compiles programs over many paths to machine code."""

from .drawing import standard_normals
from .llvm.binding import Binding, CompiledRoutine
from .llvm.kernel import Kernel, random_key, thread_count
from .program import Builder, Inline, Program
from .records import Layout, Record, Value, entry
from .routine import Field, Job, Routine
from .statements import Status

__all__ = [
    "Binding",
    "Builder",
    "CompiledRoutine",
    "Field",
    "Inline",
    "Job",
    "Kernel",
    "Layout",
    "Program",
    "Record",
    "Routine",
    "Status",
    "Value",
    "entry",
    "random_key",
    "standard_normals",
    "thread_count",
]
