"""The names under which the solvers are registered, and what each one is."""

SOLVERS = {
    "acp": "Global search by LARES, IGA, AffEDA and Pham's method together",
    "lares": "Global search by LARES, the artificial chemical process",
    "iga": "Global search by the information-guided genetic algorithm",
    "affeda": "Global search by estimation of distribution with affinity propagation",
    "pham": "Global search by Pham's evolutionary method",
    "bonus": "Optimisation under uncertainty from few model runs",
    "acp_ipopt": "One local solve with the Ipopt that comes with CasADi",
}
