"""Records users' functions as formulas, and compiles programs over many paths to machine code."""

from .llvm.kernel import Binding, Kernel, random_key, thread_count
from .program import Builder, Inline, Program, standard_normals

__all__ = ["Binding", "Builder", "Inline", "Kernel", "Program", "random_key", "standard_normals", "thread_count"]
