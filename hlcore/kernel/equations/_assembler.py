"""Turns graph nodes into the flat instruction lists that src_c/program.h runs."""

from collections import Counter
from collections.abc import Mapping

from hlcore.kernel.equations._codes import OPERATIONS
from hlcore.model._graph import Graph

Instruction = tuple[int, int, int, int, int]
Step = tuple[str, tuple[int, ...]]  # an operation and its operands
_CODES = {name: code for code, name in enumerate(OPERATIONS)} | {"kink": OPERATIONS.index("less")}


def assemble(
    graph: Graph, outputs: list[tuple[int, int]], held: Mapping[int, int], first_spare: int
) -> tuple[list[Instruction], int]:
    """Instructions that put each (register, node) of `outputs` in place, and the registers used.

    `held` gives the register of each node that is already computed. The outputs are finished in
    their order, so a program can be left after any of them.
    """
    roots = [node for _, node in outputs]
    steps = _fused_steps(graph, roots, held)
    turns = _by_first_use(steps, roots)
    last_use = {operand: node for turn in turns for node in turn for operand in steps[node][1]}
    destination = {node: register for register, node in reversed(outputs)}
    place, free, used = dict(held), [], first_spare
    code: list[Instruction] = []
    for (register, root), turn in zip(outputs, turns, strict=True):
        for node in turn:
            operation, operands = steps[node]
            a, b, c = ([place[operand] for operand in operands] + [0, 0])[:3]
            for operand in dict.fromkeys(operands):
                if last_use[operand] == node and place[operand] >= first_spare:
                    free.append(place[operand])  # reuse keeps the registers within the L1 cache
            if node in destination:
                place[node] = destination[node]
            elif free:
                place[node] = free.pop()
            else:
                place[node], used = used, used + 1
            code.append((_CODES[operation], place[node], a, b, c))
        if place[root] != register:
            code.append((_CODES["copy"], register, place[root], 0, 0))
    return code, used


def _by_first_use(steps: Mapping[int, Step], roots: list[int]) -> list[list[int]]:
    """For each root, the steps that it is the first to need. A node comes after its operands."""
    left, turns = set(steps), []
    for root in roots:
        turn, pending = [], [root]
        while pending:
            if (node := pending.pop()) in left:
                left.remove(node)
                turn.append(node)
                pending += steps[node][1]
        turns.append(sorted(turn))
    return turns


def _fused_steps(graph: Graph, roots: list[int], held: Mapping[int, int]) -> dict[int, Step]:
    """Each node's operation and operands. A product that only a sum uses joins that sum."""
    uses = Counter(roots)
    pending = list(uses)
    while pending:
        node = pending.pop()
        for operand in () if node in held else graph.operands[node]:
            if operand not in uses:
                pending.append(operand)
            uses[operand] += 1

    steps: dict[int, Step] = {}
    for node in sorted(uses.keys() - held.keys()):
        operation, operands = graph.operation[node], graph.operands[node]
        steps[node] = (operation, operands)
        if operation not in ("add", "subtract"):
            continue
        fused = (
            ("multiply_add",) * 2
            if operation == "add"
            else ("multiply_subtract", "subtract_product")
        )
        for name, (product, other) in zip(fused, (operands, operands[::-1]), strict=True):
            if uses[product] == 1 and product in steps and steps[product][0] == "multiply":
                steps[node] = (name, (*steps.pop(product)[1], other))
                break
    return steps
