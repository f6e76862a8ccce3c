"""Compiles a system and its exact derivatives into the programs of src_c/hlcore.h."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from hlcore._arrays import Array
from hlcore.kernel.equations._assembler import assemble
from hlcore.kernel.equations._codes import LINK_NAMES, PROGRAMS, SLOTS, WATCH_KINDS
from hlcore.kernel.equations._fading import Scoring, fading_states
from hlcore.kernel.equations._inputs import study_inputs
from hlcore.kernel.equations._slots import slot_contents, variations
from hlcore.kernel.equations._sparse import (
    Elimination,
    Entry,
    add_product,
    entries_of,
    packed,
    plan_elimination,
    solution,
)
from hlcore.kernel.equations._switches import PHASE, separate_switches
from hlcore.model._graph import ZERO, Graph
from hlcore.model._scales import Link
from hlcore.model._system import System

# Of a fading state's peak. It still gets six digits after falling a hundred million times.
NEGLIGIBLE_SHARE = 1e-8
_OUTPUTS = {
    "setup": (
        "initial",
        "initial_by_parameter",
        "switch",
        "switch_by_parameter",
        "pace",
        "start",
        "start_by_parameter",
    ),
    "time_terms": ("time_term",),
    "slopes": ("slope",),
    "tangents": ("slope", "jacobian", "slope_by_parameter"),
    "variations": ("slope", "sensitivity_slope"),
    "drift": ("slope_by_time",),
    "curvature": ("jacobian_change", "slope_by_parameter_change"),
    "predict": ("prediction",),
    "observe": ("prediction", "prediction_by_state", "prediction_by_parameter"),
    "dose": ("dosing", "dosing_by_parameter"),
    "conditions": ("truth", "gap", "gap_by_time", "gap_by_state", "gap_by_parameter"),
    "watching": ("curve", "curve_by_time", "curve_by_state"),
}
_WATCH = np.dtype([("first", float), ("last", float), ("kind", np.int64)])
_AFTER_TIME_TERMS = ("slopes", "tangents", "variations")


@dataclass(frozen=True, eq=False)
class Tape:
    is_hiv: bool
    has_irregular_input: bool
    n_columns: int
    has_start: bool
    n_switches: int
    n_conditions: int
    n_routes: int
    n_paces: int
    n_predictions: int
    n_hazards: int
    watches: Array
    n_registers: int
    first_spare: int
    slot_start: Array
    program_start: Array
    code: Array
    constants: Array
    link: Array
    bounds: Array
    is_steady: Array
    negligible: Array  # by state: for predictions, and then for likelihoods
    elimination: Array
    is_forced: Array  # [parameters, states]: the slope's derivative is not always 0
    is_sink: Array  # by state: no rate depends on it


@functools.lru_cache(maxsize=64)
def compile_tape(
    system: System, links: tuple[Link, ...], directions: tuple[str, ...], scoring: Scoring
) -> Tape:
    """`links` follows `system.parameters`, and `directions` names the one of each sensitivity."""
    graph = system.graph.copy()
    # The hand-written system fills its own slots, so its programs leave them alone.
    slopes = system.slopes or [ZERO] * len(system.states)
    switches = separate_switches(graph, slopes, system.states)
    count = len(slopes) - system.n_hazards
    rates, hazards = switches.slopes[:count] + switches.gaps, switches.slopes[count:]
    inputs = study_inputs(graph, rates, hazards, system.states)
    switches = switches._replace(times=list(dict.fromkeys(switches.times + inputs.landmarks)))
    slots = slot_contents(graph, system, switches, frozenset(directions))
    slots |= variations(graph, system, slots, directions) | {"pace": inputs.paces}
    n = len(system.states)
    plan = plan_elimination(n, {divmod(k, n) for k, node in enumerate(slots["jacobian"]) if node})
    slots["factors"] = [ZERO] * n * n
    outputs = [node for names in _OUTPUTS.values() for name in names for node in slots[name]]
    needed = graph.needed([ZERO, *outputs])
    slots["constant"] = [node for node in needed if graph.operation[node] == "constant"]
    bounds = list(accumulate((len(slots[name]) for name in SLOTS), initial=0))
    entries = {
        name: list(enumerate(slots[name], start))
        for name, start in zip(SLOTS, bounds, strict=False)
    }
    written = {name for names in _OUTPUTS.values() for name in names}
    held = {
        node: register
        for name in SLOTS
        if name not in (*written, "factors")
        for register, node in entries[name]
    }

    # What no time or state enters is computed once for each piece, by the setup program.
    settled = {PHASE, *system.parameters, *system.inputs}
    programs: dict[str, list[tuple[int, int]]] = {name: [] for name in PROGRAMS}
    for program, names in _OUTPUTS.items():
        for name in names:
            for register, node in entries[name]:
                if name.endswith("slope"):  # which goes to another row in each call
                    programs[program].append((register, node))
                elif node != ZERO:
                    is_settled = graph.variables[node] <= settled
                    programs["setup" if is_settled else program].append((register, node))
    if not slots["sensitivity_slope"]:
        programs["variations"] = []
    varying = [node for node in needed if not graph.variables[node] <= settled]
    shared = {
        operand
        for operand in (*slots["slope"], *(k for node in varying for k in graph.operands[node]))
        if graph.variables[operand] <= settled and operand not in held
    }
    hoisted = list(enumerate(sorted(shared), bounds[-1]))
    programs["setup"] = list(dict.fromkeys(programs["setup"] + hoisted))

    first_spare = bounds[-1] + len(hoisted)
    after_setup = held | {node: register for register, node in hoisted}
    on_rows, matrices = _row_programs(graph, entries, plan)
    programs |= on_rows
    after_setup |= matrices
    fading = [fading_states(graph, system, links, each) for each in (Scoring(), scoring)]
    time_terms = {node: register for register, node in entries["time_term"]}
    known = {"setup": held} | dict.fromkeys(_AFTER_TIME_TERMS, after_setup | time_terms)
    assembled = [
        assemble(graph, programs[name], known.get(name, after_setup), first_spare)
        for name in PROGRAMS
    ]
    return Tape(
        is_hiv=system.builtin,
        has_irregular_input=inputs.is_irregular,
        n_columns=len(system.inputs),
        has_start=bool(system.start),
        n_conditions=len(switches.modes),
        n_routes=len(system.routes),
        n_switches=len(switches.times),
        n_paces=len(inputs.paces),
        n_predictions=len(system.predictions),
        n_hazards=system.n_hazards,
        watches=np.array(
            [(k.first, k.last, WATCH_KINDS.index(k.kind)) for k in system.watches], _WATCH
        ),
        first_spare=first_spare,
        elimination=np.array(packed(plan), dtype=np.int32),
        is_forced=np.array([node != ZERO for node in slots["slope_by_parameter"]], dtype=np.int32),
        n_registers=max(used for _, used in assembled),
        slot_start=np.array(bounds[:-1], dtype=np.int32),
        program_start=np.cumsum([0] + [len(code) for code, _ in assembled], dtype=np.int32),
        code=np.array([step for code, _ in assembled for step in code], dtype=np.int32).reshape(
            -1, 5
        ),
        constants=np.array([graph.payload[node] for node in slots["constant"]], dtype=float),
        link=np.array([LINK_NAMES.index(link.name) for link in links], dtype=np.int32),
        bounds=np.array([link.bounds for link in links], dtype=float),
        is_steady=np.array(system.steady, dtype=np.int32),
        negligible=np.array(
            [NEGLIGIBLE_SHARE * (name in k) for k in fading for name in system.states]
        ),
        is_sink=np.array(
            [
                not any(name in graph.variables[k] for k in slopes) and not system.builtin
                for name in system.states
            ],
            dtype=bool,
        ),
    )


def _row_programs(
    graph: Graph, entries: Mapping[str, list[tuple[int, int]]], plan: list[Elimination]
) -> tuple[dict[str, list[tuple[int, int]]], dict[int, int]]:
    """The programs that apply a matrix to a row, and the register of each entry that they read."""
    n, held = len(entries["state"]), dict[int, int]()

    def stored(register: int) -> int:
        held[node := graph.variable(f"@register {register}")] = register
        return node

    def matrix(slot: str) -> dict[Entry, int]:
        found = enumerate(entries[slot])
        return {divmod(k, n): stored(register) for k, (register, node) in found if node != ZERO}

    state, shift = ([node for _, node in entries[slot]] for slot in ("state", "state_shift"))
    results, jacobian = [register for register, _ in entries["slope"]], matrix("jacobian")
    factors = {(i, j): stored(entries["factors"][i * n + j][0]) for i, j in entries_of(plan)}
    at_point = add_product(graph, [stored(k) for k in results], jacobian, state)
    rows = {
        "product": add_product(graph, [], jacobian, state),
        "stage": add_product(graph, at_point, matrix("jacobian_change"), shift),
        "solve": solution(graph, plan, factors, state),
    }
    return {name: list(zip(results, row, strict=True)) for name, row in rows.items()}, held
