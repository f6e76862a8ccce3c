"""Compiles a tape's hot programs through llvmlite, and frees the code with its last user."""

import functools
import os
import threading
import weakref
from typing import Any

import numpy as np

from hlcore._arrays import Array
from hlcore._findings import finding, warn
from hlcore.kernel.equations._codes import PROGRAMS, SLOTS
from hlcore.kernel.equations._llvm import module_text
from hlcore.kernel.equations._tape import Tape

# The kernel's own sets, and not this machine's processor, so that the bits depend on the set alone.
_FEATURES = {"baseline": "", "avx2": "+avx2,+fma", "avx512": "+avx512f,+avx512dq,+fma"}
_FOR_STATES = (
    "time_terms",
    "slopes",
    "tangents",
    "drift",
    "predict",
    "conditions",
    "watching",
    "solve",
)
_FOR_SENSITIVITIES = ("variations", "curvature", "product", "stage", "observe")
_ROUGH_ENOUGH = 1e-7  # an rtol beside which nine digits of an exponential are as good as all
_LONGEST_PROGRAM = 10_000  # instructions; LLVM's time grows faster than a function's length

# LLVM is not thread-safe, and a fork must not copy it in the middle of a call.
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire,
        after_in_parent=_lock.release,
        after_in_child=_lock._at_fork_reinit,  # type: ignore[attr-defined]
    )
_compiled: weakref.WeakKeyDictionary[Tape, dict[tuple[str, bool, bool], Array]] = (
    weakref.WeakKeyDictionary()
)


def routines_of(
    tape: Tape, instruction_set: str, lanes: int, rtol: float, with_derivatives: bool
) -> Array:
    """The address of each program's machine code, or 0 where the plain evaluator runs it. The code
    lives as long as the tape."""
    is_rough = rtol >= _ROUGH_ENOUGH
    with _lock:
        known, key = _compiled.setdefault(tape, {}), (instruction_set, is_rough, with_derivatives)
        if key not in known:
            names = _FOR_SENSITIVITIES if with_derivatives else _FOR_STATES
            addresses = _compile(tape, names, instruction_set, lanes, is_rough)
            if with_derivatives:
                addresses |= routines_of(tape, instruction_set, lanes, rtol, False)
            known[key] = addresses
        return known[key]


def _compile(
    tape: Tape, names: tuple[str, ...], instruction_set: str, lanes: int, is_rough: bool
) -> Array:
    addresses = np.zeros(len(PROGRAMS), dtype=np.uintp)
    code = dict(zip(PROGRAMS, np.split(tape.code, tape.program_start[1:-1]), strict=True))
    programs = {k: code[k].tolist() for k in names if 0 < len(code[k]) <= _LONGEST_PROGRAM}
    start = dict(zip(SLOTS, tape.slot_start.tolist(), strict=True))
    rows = [
        range(start[first], start[after])
        for first, after in (
            ("state", "chain"),
            ("state_shift", "factors"),
            ("slope", "slope_by_time"),
        )
    ]
    text = module_text(programs, lanes, len(tape.is_steady), rows, tape.first_spare, is_rough)
    if (llvm := _llvm()) is None:
        return addresses
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        features=_FEATURES[instruction_set], opt=1, jit=True
    )
    context = llvm.create_context()  # of its own, as a context never frees what it has held
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, context), machine)
    weakref.finalize(tape, _release, engine, context).atexit = False
    engine.finalize_object()
    for name in programs:
        addresses[PROGRAMS.index(name)] = engine.get_function_address(name)
    return addresses


def _release(engine: Any, context: Any) -> None:
    with _lock:
        engine.close()
        context.close()


@functools.cache
def _llvm() -> Any:
    """Imported at first use, as it is large. None where the system forbids generated code."""
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError) as cause:
        warn(finding("no_machine_code", cause=cause))
        return None
    return binding
