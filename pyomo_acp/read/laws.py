"""Turn the values of the ``uncertain`` suffix into probability laws."""

from typing import Any

import numpy as np

from pyomo_acp.errors import ModelError
from pyomo_acp.problem.uncertainty import Law

_KINDS = (
    "a frozen scipy.stats distribution such as norm(1.0, 0.1), a multivariate_normal, or an array of measured values"
)


def _quantiles(distribution: Any) -> Any:
    """The quantile function of either generation of SciPy distribution. None if it still lacks its parameters."""
    is_unfrozen = callable(distribution) and getattr(distribution, "numargs", None) is not None
    return None if is_unfrozen else getattr(distribution, "ppf", getattr(distribution, "icdf", None))


def _require_valid(name: str, distribution: Any) -> None:
    quartiles = np.asarray(_quantiles(distribution)(0.25), dtype=float)
    if quartiles.size != 1 or not np.isfinite(quartiles).all():
        raise ModelError(
            f"The distribution of '{name}' has invalid or several parameters. Check its location and scale."
        )


def is_joint(given: Any) -> bool:
    """Whether all the Params that are given this very object are drawn together."""
    return (hasattr(given, "cov") and hasattr(given, "dim")) or (not hasattr(given, "ppf") and np.ndim(given) == 2)


def _correlated(name: str, columns: np.ndarray, given: Any) -> Law:
    from scipy import special

    if given.dim != len(columns):
        raise ModelError(
            f"The multivariate_normal of '{name}' has {given.dim} dimensions, but is given to {len(columns)} Params. "
            "Give the same object to each of them, in order, or to one indexed Param."
        )
    variances, axes = np.linalg.eigh(given.cov)
    root = axes * np.sqrt(np.maximum(variances, 0.0))
    return Law(columns, len(columns), lambda units, nominal: given.mean + special.ndtri(units) @ root.T)


def _measured(name: str, columns: np.ndarray, given: Any) -> Law:
    try:
        table = np.array(given, dtype=float)
    except (TypeError, ValueError):
        table = np.zeros(())
    if table.ndim not in (1, 2):
        raise ModelError(f"The uncertainty of '{name}' must be {_KINDS}, but is {given!r}.")
    table = table.reshape(len(table), -1) if table.size else np.zeros((0, 1))
    if len(table) < 2 or table.shape[1] != len(columns) or not np.isfinite(table).all():
        raise ModelError(
            f"The measured values of '{name}' must be finite, with at least two rows, and with one column for each "
            f"of the {len(columns)} Params that are given them. Their shape is {table.shape}."
        )
    table = table[np.argsort(table[:, 0], kind="stable")]  # so that an even design gives an even spread
    return Law(columns, 1, lambda units, nominal: table[(units[:, 0] * len(table)).astype(int)])


def law_of_params(name: str, columns: np.ndarray, given: Any) -> Law:
    if hasattr(given, "cov") and hasattr(given, "dim"):
        return _correlated(name, columns, given)
    quantiles = _quantiles(given)
    if quantiles is None:
        return _measured(name, columns, given)
    _require_valid(name, given)
    density = getattr(given, "logpdf", None) if hasattr(getattr(given, "dist", given), "pdf") else None
    log_density = density and (lambda values, nominal: density(values))
    return Law(columns, 1, lambda units, nominal: quantiles(units), log_density)


def law_of_noise(name: str, column: int, given: Any, typical: float) -> Law:
    """The law of a decision's actual value: the decision plus a distribution, or what a function of it gives."""
    columns = np.array([column])
    if _quantiles(given) is not None or not callable(given):
        added = law_of_params(name, columns, given)
        density = added.log_density
        shifted = density and (lambda values, nominal: density(values - nominal, 0.0))
        return Law(columns, 1, lambda units, nominal: nominal + added.draw(units, nominal), shifted, is_noise=True)
    if _quantiles(given(typical)) is None:
        raise ModelError(
            f"The function that gives the noise of '{name}' must return a frozen scipy.stats distribution."
        )
    _require_valid(name, given(typical))

    def draw(units: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        actual = _quantiles(given(float(nominal[0])))(units)
        return np.where(np.isnan(actual), nominal, actual)  # a spread in proportion to the decision is none at zero

    has_density = hasattr(getattr(given(typical), "dist", given(typical)), "pdf")
    return Law(columns, 1, draw, (lambda values, nominal: given(nominal).logpdf(values)) if has_density else None, True)
