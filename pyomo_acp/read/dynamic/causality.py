"""Decide which equation gives which variable, and solve the equations that can be solved."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

from pyomo_acp.errors import ModelError
from pyomo_acp.expression.isolate import Equation
from pyomo_acp.expression.tape import TapeBuilder
from pyomo_acp.read.dynamic.timing import Key, describe

Name = TypeVar("Name")


class Solved(NamedTuple):
    definitions: dict[Key, int]  # in an order in which they can be computed
    residuals: dict[Key, int]  # by the variable that each determines implicitly


def match(uses: dict[Name, list[Name]], preference: Callable[[Name], Any]) -> dict[Name, Name]:
    """Match as many equations as possible to a variable each, the preferred variables first. Keyed by equation."""
    equations_of: dict[Name, list[Name]] = {}
    for equation, variables in uses.items():
        for variable in variables:
            equations_of.setdefault(variable, []).append(equation)
    matched: dict[Name, Name] = {}
    for variable in sorted(equations_of, key=preference):
        came_from: dict[Name, tuple[Name, Name | None]] = {}
        frontier: list[tuple[Name, Name | None]] = [(variable, None)]
        free = None
        for current, previous in frontier:
            new = [equation for equation in equations_of[current] if equation not in came_from]
            came_from.update(dict.fromkeys(new, (current, previous)))
            free = next((equation for equation in new if equation not in matched), None)
            if free is not None:
                break
            frontier += [(matched[equation], equation) for equation in new]
        while free is not None:
            matched[free], free = came_from[free]
    return matched


def solve(
    build: TapeBuilder,
    equalities: dict[Key, int],
    nodes: dict[Key, int],
    known: Collection[Key],
    preference: Callable[[Key], Any],
) -> Solved:
    """Order the equalities, and solve them for the variables that are not ``known``. ``nodes`` are their inputs."""
    keys = {node: key for key, node in nodes.items()}
    equations = {name: Equation(build, root, 0.0) for name, root in equalities.items()}
    variables = {name: [keys[node] for node in equation.inputs if node in keys] for name, equation in equations.items()}
    uses = {name: [key for key in used if key not in known] for name, used in variables.items() if used}
    matched = match(uses, preference)
    for name in uses.keys() - matched.keys():
        raise ModelError(
            f"Constraint '{describe(name)}' leaves no variable to solve for: the DAE has an index above 1, or too "
            "many equations. Differentiate that constraint until it holds a derivative or an algebraic variable, "
            "or discretise the model first."
        )
    solved, waiting = Solved({}, {}), dict(matched)
    unknown = set(matched.values())
    while waiting:
        ready = [name for name, key in waiting.items() if unknown.intersection(uses[name]) == {key}]
        # In a loop of equations, one variable is left to Newton's method, and the others follow from it.
        for name in ready or [max(waiting, key=lambda name: len(uses[name]))]:
            key = waiting.pop(name)
            unknown.remove(key)
            node = equations[name].solve_for(nodes[key]) if ready else None
            if node is None:
                solved.residuals[key] = equalities[name]
            else:
                solved.definitions[key] = node
    return solved
