"""The model and its derivatives in the form that CasADi's Ipopt calls."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyomo_acp.problem.feasibility import Scaling
from pyomo_acp.subsolvers.nlp.derivatives import Derivatives

_UNWANTED = ("print_time", "show_eval_warnings", "inputs_check", "calc_lam_p")  # of what CasADi does around a solve


class Functions(NamedTuple):
    """What ``nlpsol`` calls."""

    model: ca.Function
    grad_f: ca.Function
    jac_g: ca.Function
    hess_lag: ca.Function | None

    @classmethod
    def of(cls, graph: Derivatives) -> "Functions":
        x, p, outputs, weights = graph.inputs, graph.parameters, graph.outputs, graph.weights
        rows, gradient = outputs[1:, 0], ca.densify(graph.jacobian[0, :].T)
        weighted = [x, p, weights[0], weights[1:, 0]]
        return cls(
            ca.Function("nlp", [x, p], [outputs[0], rows], ["x", "p"], ["f", "g"]),
            ca.Function("nlp_grad_f", [x, p], [outputs[0], gradient]),
            ca.Function("nlp_jac_g", [x, p], [rows, graph.jacobian[1:, :]]),
            None if graph.hessian is None else ca.Function("nlp_hess_l", weighted, [graph.hessian]),
        )

    def settings(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The settings with which ``nlpsol`` uses these derivatives, and hands the ``options`` to Ipopt."""
        settings = {"grad_f": self.grad_f, "jac_g": self.jac_g, "record_time": True, "no_nlp_grad": True}
        settings |= dict.fromkeys(_UNWANTED, False)
        if self.hess_lag is None or options.get("hessian_approximation") == "limited-memory":
            return settings | {"ipopt": {**options, "hessian_approximation": "limited-memory"}}
        return settings | {"hess_lag": self.hess_lag, "ipopt": options}

    def scaled(self, scaling: Scaling) -> "Functions":
        """The functions of the scaled problem. CasADi has no way to hand scaling factors to Ipopt."""
        x, p = (ca.MX.sym(name, self.model.sparsity_in(name)) for name in ("x", "p"))
        objective, units, rows = scaling.objective, 1 / scaling.variables, ca.DM(scaling.rows)
        inner = x * units

        def rescaled(matrix: ca.MX, row_factors: np.ndarray) -> ca.MX:
            i, j = (np.array(places, dtype=int) for places in matrix.sparsity().get_triplet())
            return matrix * ca.DM(matrix.sparsity(), ca.DM(row_factors[i] * units[j]))

        (f, g), (level, gradient), (levels, jacobian) = (function(inner, p) for function in self[:3])
        hessian = None
        if self.hess_lag is not None:
            sigma, prices = ca.MX.sym("sigma"), ca.MX.sym("y", len(scaling.rows))
            matrix = rescaled(self.hess_lag(inner, p, sigma * objective, prices * rows), units)
            hessian = ca.Function("nlp_hess_l", [x, p, sigma, prices], [matrix])
        # Ipopt reads these as full vectors, and CasADi would drop the entries that are always 0.
        f, g, level, gradient, levels = map(
            ca.densify, (f * objective, g * rows, level * objective, gradient * (objective * units), levels * rows)
        )
        return Functions(
            ca.Function("nlp", [x, p], [f, g], ["x", "p"], ["f", "g"]),
            ca.Function("nlp_grad_f", [x, p], [level, gradient]),
            ca.Function("nlp_jac_g", [x, p], [levels, rescaled(jacobian, scaling.rows)]),
            hessian,
        )
