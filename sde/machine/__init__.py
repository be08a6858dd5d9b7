"""Compiles programs over many paths to vector machine code, and runs them on threads."""

from .kernel import Kernel, random_key, thread_count
from .program import Program, standard_normals

__all__ = ["Kernel", "Program", "random_key", "standard_normals", "thread_count"]
