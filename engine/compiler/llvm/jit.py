"""Turn LLVM text into machine code for this processor, once per process."""

import ctypes
import functools
import os
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from ...caching import built_once

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)


class Code(NamedTuple):
    """A compiled function. The engine owns its memory, so it must outlive every call."""

    address: int
    call: Any
    engine: Any


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    if processor := os.environ.get("ITOKIT_CPU"):
        return target.create_target_machine(cpu=processor, opt=2, jit=True)
    features = llvm.get_host_cpu_features().flatten()
    return target.create_target_machine(cpu=llvm.get_host_cpu_name(), features=features, opt=2, jit=True)


@functools.lru_cache(maxsize=256)
def machine_code(source: str) -> Code:
    """Return the compiled ``entry`` function of a module. Code that is ready is found without waiting for a lock."""
    return _compile(source)


@built_once
def _compile(source: str) -> Code:
    machine = _target_machine()
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    address = engine.get_function_address("entry")
    return Code(address, _ENTRY(address), engine)
