"""Compile LLVM IR for this processor."""

import functools
import weakref

import llvmlite.binding as llvm


@functools.cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


class MachineCode:
    """Compiled LLVM IR. The code at ``address`` lives as long as this object."""

    def __init__(self, text: str, entry: str) -> None:
        cpu, features = _host()
        target = llvm.Target.from_default_triple()
        machine = target.create_target_machine(cpu=cpu, features=features, opt=1, jit=True)
        # A context of its own, so that the types and constants are freed with the code.
        self._context = llvm.create_context()
        module = llvm.parse_assembly(text, self._context)
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(entry)
        # Before its context, and never while Python shuts down, when numba's lock on LLVM may be gone.
        weakref.finalize(self, self._engine.close).atexit = False
