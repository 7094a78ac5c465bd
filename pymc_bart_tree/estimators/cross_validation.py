"""The grids of BART-cv."""

from typing import Any


def cv_grid(kind: str = "regression") -> list[dict[str, list[Any]]]:
    """The paper's cross-validation grid, as a `param_grid` for `GridSearchCV`.

    Parameters
    ----------
    kind
        "regression" gives the 24 settings of section 5.1 for `BARTRegressor`, and "probit"
        those of section 5.3 for `BARTClassifier`.
    """
    if kind == "regression":
        noise = ((3, 0.90), (3, 0.99), (10, 0.75))
        return [{"nu": [nu], "q": [q], "m": [50, 200], "k": [1, 2, 3, 5]} for nu, q in noise]
    if kind == "probit":
        return [{"k": [0.25, 0.5, 1, 2, 3], "m": [100, 200, 400, 800]}]
    raise ValueError(f"`kind` must be 'regression' or 'probit'; got {kind!r}.")
