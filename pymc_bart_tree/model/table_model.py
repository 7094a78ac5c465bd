"""A model that keeps the function that declares it, and the table."""

from __future__ import annotations

from collections.abc import Callable
from inspect import signature
from types import MethodType
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
import pymc as pm
from narwhals.typing import IntoDataFrame

from pymc_bart_tree.common import one_at_a_time, quietly
from pymc_bart_tree.features import read_table
from pymc_bart_tree.hooks.calls import running_sample
from pymc_bart_tree.model import checksums
from pymc_bart_tree.model.declare import Redeclared
from pymc_bart_tree.model.ops import term_nodes


def copy_of(data: Any) -> Any:
    """Return a frame that can be changed in place without harm to this one."""
    return data.copy() if isinstance(data, pd.DataFrame) else data.clone()


class TableModel(pm.Model):
    """A PyMC model that is declared by a function of its table.

    It is an ordinary `pm.Model`. As `model=` of `predict`, `contrasts` and the other analyses, it
    gives answers at any rows, since its function says how each column enters.

    Parameters
    ----------
    function : callable
        It is called inside the model with a copy of the table, and declares the variables. It is
        called again on other tables of the same type, whenever an answer needs them.
    data : pandas.DataFrame or polars.DataFrame
        The training table, with the outcome.
    **options
        Arguments of `pm.Model`, such as `name` and `coords`.

    Attributes
    ----------
    function : callable
        The function.
    data : pandas.DataFrame or polars.DataFrame
        A copy of the table as it was given.

    Raises
    ------
    TypeError
        If `function` cannot be called, or `data` is not such a frame.
    ValueError
        If the table has no rows, or the function declares nothing.

    See Also
    --------
    predict : Means and outcomes at new rows and for new groups.
    contrasts : Differences, ratios and slopes along any column.

    Notes
    -----
    The function must compute each row from that row's own columns. It may list the levels of a
    column, as `pd.Categorical`, `pd.factorize` and `pd.get_dummies` do. Compute means, sds, knots
    and lags beforehand, and drop or sort rows beforehand too. Each answer is checked, and is
    refused if it depends on other rows, on a row's position or index, or on a column that X lacks,
    or if the function is random or has changed since the fit.

    To allow new groups, give the groups' labels as coords, inside the function. A label that the
    fit lacks gets effects from their prior, given each draw's other parameters. The result's
    attribute `new_groups` lists such labels. A prior that ties the groups together, such as a
    zero-sum or a spatial one, is refused.

    A saved fit serves a new `TableModel` of the same function and table, without `restore`. A
    Deterministic may be added to the function after the fit.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"age": rng.uniform(20, 60, 90), "site": list("abc") * 30})
    >>> data["y"] = np.sin(data["age"] / 8) + rng.normal(0, 0.2, 90)
    >>> def declare(data):
    ...     site = pd.Categorical(data["site"])
    ...     pm.modelcontext(None).add_coord("site", site.categories)
    ...     effects = pm.HalfNormal("sd") * pm.Normal("z", dims="site")
    ...     f = pbt.BART("f", data[["age"]], data["y"], m=50)
    ...     pm.Normal("y", f + effects[site.codes], pm.HalfNormal("sigma"), observed=data["y"])
    >>> model = pbt.TableModel(declare, data)
    >>> idata = pm.sample(model=model)
    >>> y = pbt.predict(idata, {"age": 40, "site": ["a", "d"]}, "y", model=model)
    >>> y.attrs["new_groups"]
    "site: 'd'"
    """

    @one_at_a_time()
    def __init__(
        self, function: Callable[[Any], object], data: IntoDataFrame, **options: Any
    ) -> None:
        if not callable(function):
            raise TypeError(
                "TableModel takes the function that declares the model, and then its table; got "
                f"{type(function).__name__} for `function`."
            )
        if not (isinstance(data, pd.DataFrame) or nw.dependencies.is_polars_dataframe(data)):
            raise TypeError(
                f"`data` must be a DataFrame of pandas or Polars; got {type(data).__name__}. "
                "Convert it, as with `pd.DataFrame(data)` or `data.collect()`."
            )
        read_table(data).check_has_rows("`data`")
        super().__init__(**options)
        self.function, self.data = function, copy_of(data)
        self._given_coords = dict(self.coords)
        function(copy_of(data))
        if not self.named_vars:
            raise ValueError(
                "The function declared no variable in the TableModel. It is called inside that "
                "model, so it needs no `with pm.Model()` of its own."
            )
        self.register_data_var(checksums.StoredChecksums(self.name_for(checksums.NAME)))

    # PyMC's metaclass would hide the arguments from `help`.
    __signature__ = signature(MethodType(__init__, object()))

    def __getstate__(self) -> dict[str, Any]:
        """Leave the function and the table behind when PyMC sends the model to its workers."""
        is_leaving = getattr(running_sample(), "model", None) is self
        return super().__getstate__() | (dict.fromkeys(["function", "data"]) if is_leaving else {})


def declared_again(model: TableModel, data: Any) -> Any:
    """Return the model that the function declares for another table, with the same terms."""
    # Labels for the training rows, given as an option, would not fit other rows.
    of_parameters = {d for x in model.free_RVs for d in model.named_vars_to_dims.get(x.name, ())}
    coords = {
        dim: range(len(data))
        if dim not in of_parameters and len(labels) == len(model.data) != len(data)
        else labels
        for dim, labels in model._given_coords.items()
        if labels is not None
    }
    with Redeclared(model.prefix, coords, model=None) as again, quietly():
        again.terms = {name: node.op.term for name, node in term_nodes(model).items()}
        model.function(data)
    return again
