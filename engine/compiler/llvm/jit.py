"""Turn LLVM text into machine code for this processor, and load it."""

import ctypes
import functools
import os
import weakref
from contextlib import suppress
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm

from ...caching import exclusive
from ...disk_cache import stored

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


class _Target(NamedTuple):
    """All that machine code depends on, beside its text."""

    versions: tuple[object, ...]
    triple: str
    processor: str
    features: str

    def machine(self) -> llvm.TargetMachine:
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(cpu=self.processor, features=self.features, opt=2, jit=True)


def _target() -> _Target:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    chosen = os.environ.get("ITOKIT_CPU")
    features = "" if chosen else llvm.get_host_cpu_features().flatten()
    versions = llvmlite.__version__, llvm.llvm_version_info
    return _Target(versions, llvm.get_process_triple(), chosen or llvm.get_host_cpu_name(), features)


class Code:
    """The ``entry`` function of an object file. Its memory is freed with this object, which must outlive every call."""

    def __init__(self, object_file: bytes, target: _Target) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target.machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("entry")
        self.call = _ENTRY(self.address)


_loaded: weakref.WeakValueDictionary[str, Code] = weakref.WeakValueDictionary()


# A worker gets its kernels anew with every job, so the latest code stays even if no kernel holds it.
@functools.lru_cache(maxsize=16)
@exclusive
def machine_code(source: str, hot: bool = True) -> Code:
    """Return the code of a module, which those of the same text share. Only `hot` code has its loops optimised."""
    if (code := _loaded.get(source)) is None:
        target = _target()
        code = _loaded[source] = Code(_compile(source, target, hot), target)
    return code


@stored
def _compile(source: str, target: _Target, hot: bool = True) -> bytes:
    # A context never forgets a constant or a type, so each module gets its own.
    with target.machine() as machine, llvm.create_context() as context, llvm.parse_assembly(source, context) as module:
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        tuning = llvm.create_pipeline_tuning_options(speed_level=1)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
        with llvm.create_pass_builder(machine, tuning) as builder:
            passes = builder.getModulePassManager() if hot else _few_passes()
            passes.run(module, builder)
            _free(passes)
        return machine.emit_object(module)


def _few_passes() -> llvm.ModulePassManager:
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    return passes


def _free(passes: llvm.ModulePassManager) -> None:
    """In llvmlite up to 0.50 at least, an empty method hides the one that frees these 100 kB."""
    with suppress(AttributeError):
        llvm.NewPassManager._dispose(passes)
        passes.detach()
