"""Hand a problem to SCIP, from the extra ``proof``, for a bound that our own relaxation cannot give."""

import importlib.util
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_acp.expression.operations import Op
from pyomo_acp.presolve.fbbt import Ranges
from pyomo_acp.problem.problem import Problem
from pyomo_acp.runtime.budget import Budget

_PARTIAL = (Op.DIV, Op.POW, Op.SQRT, Op.LOG, Op.LOG10, Op.TAN, Op.ASIN, Op.ACOS, Op.ACOSH, Op.ATANH)
_ROOM = 1e-6  # by which the ranges that we have derived are eased
# Its LP solver cannot meet tighter tolerances than these lead to, and would print that each time.
_QUIET = {"constraints/nonlinear/tightenlpfeastol": False, "propagating/obbt/dualfeastol": 1e-7}
_SOLUTIONS_CHECKED = 3


class NoProof(Exception):
    """SCIP has failed, or lacks an operation of the problem. The message finishes "since SCIP ..."."""


class Proof(NamedTuple):
    bound: float  # infinite where there is no point at all
    points: list[np.ndarray]  # best first


def is_installed() -> bool:
    return importlib.util.find_spec("pyscipopt") is not None


class _Translator:
    """Writes a tape's nodes as SCIP's expressions. A tie in a comparison of reals may count either way."""

    def __init__(self, model: Any, problem: Problem, ranges: Ranges, variable: Callable[[int], Any]) -> None:
        import pyscipopt

        self._scip, self._model, self._problem, self._ranges = pyscipopt, model, problem, ranges
        self._sums, self._variable = problem.structure.sums, variable
        self._known: dict[int, Any] = {}

    def expression(self, root: int) -> Any:
        """The node as a sum of variables and nonlinear terms."""
        waiting = [root]
        while waiting:
            missing = [each for each in self._needs(waiting[-1], is_root=len(waiting) == 1) if each not in self._known]
            if missing:
                waiting += missing
            elif len(waiting) == 1:
                break
            elif (node := waiting.pop()) not in self._known:
                self._known[node] = self._term(node)
        total = self._scip.Expr()
        for node, weight in self._sums.terms(root).items():
            total += weight * self._known[node]
        return total

    def _needs(self, node: int, is_root: bool) -> list[int]:
        sums = self._sums
        if is_root:
            return list(sums.terms(node))
        if sums.op[node] <= Op.CONSTANT:
            return []
        operands = {sums.left[node]} if sums.op[node] == Op.GUARD else {sums.left[node], sums.right[node]}
        return [each for operand in operands for each in sums.terms(operand)]

    def _new(self, kind: str = "C", lower: float | None = None, upper: float | None = None) -> Any:
        return self._model.addVar(vtype=kind, lb=lower, ub=upper)

    def _named(self, expression: Any) -> Any:
        """A linear expression that equals this one."""
        if isinstance(expression, self._scip.Expr) and expression.degree() <= 1:
            return expression
        variable = self._new()
        self._model.addCons(expression - variable == 0)
        return variable

    def _operand(self, node: int) -> Any:
        """A polynomial is kept from being multiplied out again, which could take for ever."""
        expression = self.expression(node)
        is_long = isinstance(expression, self._scip.Expr) and len(expression.terms) > 1
        return self._named(expression) if is_long and expression.degree() > 1 else expression

    def _is_whole(self, node: int) -> bool:
        sums, integer = self._sums, self._problem.integer
        return all(
            (weight * sums.constants.get(each, 1.0)) % 1 == 0
            and (each in sums.constants or Op.LE <= sums.op[each] <= Op.EQ or (each < len(integer) and integer[each]))
            for each, weight in sums.terms(node).items()
        )

    def _implies(self, binary: Any, is_on: bool, expression: Any) -> None:
        """Where the binary has that value, the linear expression is at most 0."""
        self._model.addConsIndicator(expression <= 0, binary, activeone=is_on)

    def _at_most(self, left: int, right: int) -> Any:
        holds, step = self._new("B", 0, 1), float(self._is_whole(left) and self._is_whole(right))
        difference = self._new()
        self._model.addCons(self.expression(left) - self.expression(right) - difference == 0)
        self._implies(holds, True, 1.0 * difference)
        self._implies(holds, False, step - difference)
        return holds

    def _guarded(self, condition: int, body: int) -> Any:
        if self._ranges.lower[condition] < 0 or self._ranges.upper[condition] > 1:
            raise NoProof("cannot take a condition that is not logical")
        is_on, result = self._new("B", 0, 1), self._new()
        self._model.addCons(self.expression(condition) - is_on == 0)

        def copy(index: int) -> Any:
            """The variable while the guard is on, and otherwise free to keep the body defined."""
            twin = self._new()
            for sign in (1.0, -1.0):
                self._implies(is_on, True, sign * (twin - self._variable(index)))
            return twin

        is_total = not np.isin(self._problem.tape.op[self._problem.tape.below(np.array([body]))], _PARTIAL).any()
        inside = self if is_total else _Translator(self._model, self._problem, self._ranges, copy)
        level = self._named(inside.expression(body))
        for sign in (1.0, -1.0):
            self._implies(is_on, True, sign * (result - level))
            self._implies(is_on, False, sign * result)
        return result

    def _rounded(self, argument: Any, is_up: bool) -> Any:
        whole = self._new("I")
        self._model.addCons(whole - argument <= float(is_up))
        self._model.addCons(whole - argument >= float(is_up) - 1)
        return whole

    def _inverse(self, lower: float, upper: float, residual: Callable[[Any], Any]) -> Any:
        angle = self._new("C", lower, upper)
        self._model.addCons(residual(angle) == 0)
        return angle

    def _power(self, left: int, right: int) -> Any:
        constants, scip = self._sums.constants, self._scip
        if right in constants:
            return scip.scip.buildGenExprObj(self.expression(left)) ** constants[right]
        if self._ranges.lower[left] <= 0:
            raise NoProof("cannot take a variable exponent on a base that may not be positive")
        logarithm = math.log(constants[left]) if left in constants else scip.log(self.expression(left))
        return scip.exp(self.expression(right) * logarithm)

    def _term(self, node: int) -> Any:
        op, left, right, scip = self._sums.op[node], self._sums.left[node], self._sums.right[node], self._scip
        if op <= Op.CONSTANT:
            if op == Op.CONSTANT and not math.isfinite(self._sums.constants[node]):
                raise NoProof("cannot take a constant that is not finite")
            return self._variable(node) if op == Op.INPUT else self._sums.constants[node]
        if op in (Op.LE, Op.LT, Op.EQ):
            below = 1 if op == Op.LT else self._at_most(left, right)
            return (
                below
                if op == Op.LE
                else 1 - self._at_most(right, left)
                if op == Op.LT
                else below + self._at_most(right, left) - 1
            )
        if op in (Op.GUARD, Op.POW):
            return (self._guarded if op == Op.GUARD else self._power)(left, right)
        a = self._operand(left)
        b = a if right == left else self._operand(right)
        exp, log, sqrt, sin, cos, quarter = scip.exp, scip.log, scip.sqrt, scip.sin, scip.cos, math.pi / 2
        rules: dict[int, Callable[[], Any]] = {
            Op.MUL: lambda: a * b,
            Op.DIV: lambda: a / b,
            Op.SQUARE: lambda: scip.scip.buildGenExprObj(a) ** 2,
            Op.MIN: lambda: self._named((a + b - abs(a - b)) / 2),
            Op.MAX: lambda: self._named((a + b + abs(a - b)) / 2),
            Op.ABS: lambda: abs(a),
            Op.SQRT: lambda: sqrt(a),
            Op.EXP: lambda: exp(a),
            Op.LOG: lambda: log(a),
            Op.LOG10: lambda: log(a) / math.log(10),
            Op.FLOOR: lambda: self._rounded(a, is_up=False),
            Op.CEIL: lambda: self._rounded(a, is_up=True),
            Op.SIN: lambda: sin(a),
            Op.COS: lambda: cos(a),
            Op.TAN: lambda: sin(a) / cos(a),
            Op.SINH: lambda: (exp(a) - exp(-a)) / 2,
            Op.COSH: lambda: (exp(a) + exp(-a)) / 2,
            Op.ASIN: lambda: self._inverse(-quarter, quarter, lambda angle: sin(angle) - a),
            Op.ACOS: lambda: self._inverse(0.0, math.pi, lambda angle: cos(angle) - a),
            Op.ATAN: lambda: self._inverse(-quarter, quarter, lambda angle: sin(angle) - a * cos(angle)),
            Op.TANH: lambda: 1 - 2 / (1 + exp(2 * a)),
        }
        if op not in rules:
            raise NoProof(f"cannot take the function {Op(op).name.lower()}")
        return rules[op]()


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


def _model_of(problem: Problem, nodes: Ranges, variables: Ranges, budget: Budget) -> tuple[Any, list[Any]]:
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams(_QUIET)
    room = np.where(problem.integer, 0.0, _ROOM * (1 + np.minimum(np.abs(variables), 1e100)))
    lower, upper = (
        np.maximum(variables.lower - room[0], problem.lower),
        np.minimum(variables.upper + room[1], problem.upper),
    )
    bounds = zip(problem.integer.tolist(), map(_finite, lower), map(_finite, upper), strict=True)
    inputs = [model.addVar(vtype="I" if is_whole else "C", lb=low, ub=high) for is_whole, low, high in bounds]
    translator = _Translator(model, problem, nodes, inputs.__getitem__)
    objective, *rows = problem.tape.outputs.tolist()
    for node, low, high in budget.watch(zip(rows, problem.row_lower, problem.row_upper, strict=True)):
        body = translator.expression(node)
        if low == high:
            model.addCons(body == float(low))
        for sign, bound in ((-1.0, low), (1.0, high)) if low < high else ():
            if math.isfinite(bound):
                model.addCons(sign * body <= sign * float(bound))
    cost = translator.expression(objective)
    if not (isinstance(cost, pyscipopt.Expr) and cost.degree() <= 1):
        level = model.addVar(lb=None)
        model.addCons(cost - level <= 0)
        cost = level
    model.setObjective(cost)
    return model, inputs


def prove(
    problem: Problem, nodes: Ranges, variables: Ranges, cutoff: float, settings: dict[str, float], budget: Budget
) -> Proof:
    """Look for points under the cutoff, within these ranges of the variables. ``nodes`` has those of every node."""
    model, inputs = _model_of(problem, nodes, variables, budget)
    model.setParams(settings | {"limits/time": min(max(budget.seconds_left(), 0.0), 1e20)})
    if cutoff < math.inf:
        model.setObjlimit(cutoff)
    try:
        model.optimize()
    except Exception as error:  # PySCIPOpt has no class of its own
        raise NoProof(f"ended with an error ({error})") from None
    status = model.getStatus()
    budget.interrupted |= status == "userinterrupt"
    bound = math.inf if status == "infeasible" else model.getDualbound()
    bound = -math.inf if status in ("unbounded", "inforunbd") or bound <= -model.infinity() else bound
    points = [np.array([solution[each] for each in inputs]) for solution in model.getSols()[:_SOLUTIONS_CHECKED]]
    return Proof(min(bound, cutoff), points)
