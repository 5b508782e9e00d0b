"""The Ipopt and BARON options that existing scripts bring along."""

import logging
import math
from typing import Any

from pyomo_acp.subsolvers.nlp.ipopt_options import is_option

logger = logging.getLogger("pyomo.acp")

# By lower-case name, since BARON ignores case.
EQUIVALENTS = {
    **dict.fromkeys(("max_cpu_time", "max_wall_time", "maxtime", "timelimit"), "time_limit"),
    **dict.fromkeys(("constr_viol_tol", "absconfeastol"), "feas_tol"),
    "numsol": "pool_size",
    "epsr": "gap",
}
FOR_THE_POLISH = {
    *("tol", "max_iter", "dual_inf_tol", "compl_inf_tol", "acceptable_tol", "acceptable_iter"),
    *("acceptable_dual_inf_tol", "acceptable_compl_inf_tol", "acceptable_obj_change_tol"),
    *("mu_strategy", "nlp_scaling_method", "nlp_scaling_max_gradient", "hessian_approximation"),
}
# The model has already been read by us, and this Ipopt comes without the HSL and Pardiso libraries.
_NOT_FOR_OUR_IPOPT = ("ma27_", "ma28_", "ma57_", "ma77_", "ma86_", "ma97_", "pardiso", "wsmp_", "hsllib")
_OF_THE_IPOPT_EXECUTABLE = {"halt_on_ampl_error", "wantsol", "outlev", "maxit", "linear_system_scaling"}
_OF_BARON = {
    *("epsa", "deltaterm", "deltat", "deltaa", "deltar", "cutoff", "relconfeastol", "absintfeastol"),
    *("relintfeastol", "boxtol", "firstfeas", "firstloc", "maxiter", "isoltol", "nouter1", "noutpervar"),
    *("noutiter", "outgrid", "tdo", "mdo", "lbttdo", "obttdo", "pdo", "brvarstra", "brptstra", "nodesel"),
    *("dolocal", "numloc", "prfreq", "prtimefreq", "prlevel", "locres", "proname", "results", "resname"),
    *("summary", "sumname", "times", "timname", "lpsol", "lpalg", "nlpsol", "cplexlibname", "xpresslibname"),
    *("allowfiltersd", "allowfiltersqp", "allowipopt", "allowminos", "allowsnopt", "allowexternal"),
    *("licname", "threads", "compiis", "iisint", "iisorder", "wantdual", "problemisconvex"),
}

_warned: set[tuple[str, str]] = set()


def equivalent_value(name: str, value: Any) -> Any:
    return math.inf if name.lower() == "maxtime" and str(value) in ("-1", "-1.0") else value


def is_usable_by_ipopt(name: str, value: Any) -> bool:
    if name == "linear_solver":
        return value == "mumps"
    return name not in _OF_THE_IPOPT_EXECUTABLE and not name.startswith(_NOT_FOR_OUR_IPOPT) and is_option(name)


def is_known(name: str) -> bool:
    is_listed = name.lower() in _OF_BARON or name in _OF_THE_IPOPT_EXECUTABLE or name.startswith(_NOT_FOR_OUR_IPOPT)
    return is_listed or is_option(name)


def warn_unused(solver: str, name: str, value: Any) -> None:
    """Once, since tools such as GDPopt solve many times."""
    if (solver, name) not in _warned:
        _warned.add((solver, name))
        owner = "BARON" if name.lower() in _OF_BARON else "Ipopt"
        logger.warning(f"The {owner} option {name}={value!r} has no effect on '{solver}'. You can remove it.")
