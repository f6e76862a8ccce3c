"""Finds the comparisons that flip at a time known in advance, so the solver can step to them."""

from typing import NamedTuple

from hlcore.model._derivatives import derivative
from hlcore.model._graph import COMPARISONS, ZERO, Graph
from hlcore.model._system import TIME

PHASE = "@phase"  # the time at which the present piece began


class Switches(NamedTuple):
    slopes: list[int]  # with each such comparison made on PHASE, and so constant within a piece
    times: list[int]
    has_unknown_jump: bool  # a comparison is left whose time depends on the solution


def separate_switches(graph: Graph, slopes: list[int], states: tuple[str, ...]) -> Switches:
    times: dict[int, None] = {}
    phase = graph.variable(PHASE)

    def on_phase(node: int) -> int:
        operation, variables = graph.operation[node], graph.variables[node]
        if (
            operation not in COMPARISONS
            or TIME not in variables
            or not variables.isdisjoint(states)
        ):
            return node
        gap = graph.apply("subtract", *graph.operands[node])
        (rate,) = derivative(graph, [gap], TIME)
        inner = [k for k in graph.needed([gap]) if graph.operation[k] in COMPARISONS]
        if any(TIME in graph.variables[k] for k in (rate, *inner)):
            return node
        (gap_at_zero,) = graph.substitute([gap], {TIME: ZERO})
        if operation == "equal":  # true for an instant at most, which moves no state
            moving = ZERO
        else:
            time = graph.apply("divide", graph.apply("negate", gap_at_zero), rate)
            times[time] = None
            before, after = graph.apply("less", phase, time), graph.apply("less_equal", time, phase)
            moving = graph.apply("select", graph.apply("less", ZERO, rate), before, after)
        return graph.apply("select", rate, moving, graph.apply(operation, gap_at_zero, ZERO))

    slopes = graph.rebuild(slopes, on_phase)
    has_unknown_jump = any(
        graph.operation[node] in ("less", "less_equal")
        and not graph.variables[node].isdisjoint((TIME, *states))
        for node in graph.needed(slopes)
    )
    return Switches(slopes, list(times), has_unknown_jump)
