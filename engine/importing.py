"""Import a package's public names at their first use, so that a command loads only the modules that it needs."""

import ast
import importlib
import sys
from pathlib import Path


def deferred(package_name: str) -> bool:
    """Let a package run each import in its ``if`` block on demand. Return False if it has no source to tell them."""
    package = sys.modules[package_name]
    path = Path(package.__file__ or "")
    if path.suffix != ".py" or not path.is_file():
        return False
    (block,) = (node for node in ast.parse(path.read_bytes()).body if isinstance(node, ast.If))
    imports = {alias.name: node for node in block.body if isinstance(node, ast.ImportFrom) for alias in node.names}

    def find(name: str) -> object:
        if name not in imports:
            raise AttributeError(f"module {package_name!r} has no attribute {name!r}", name=name, obj=package)
        node = imports[name]
        module = importlib.import_module("." * node.level + (node.module or name), package_name)
        value = getattr(module, name) if node.module else module
        setattr(package, name, value)
        return value

    vars(package).update(__getattr__=find, __dir__=lambda: sorted({*vars(package), *imports}))
    return True
