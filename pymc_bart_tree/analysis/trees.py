"""The trees of one draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_bart_tree._types import Trace
from pymc_bart_tree.analysis.kernels.walks import parents
from pymc_bart_tree.common import Array, one_at_a_time
from pymc_bart_tree.features import NUMBER, UNORDERED, Schema
from pymc_bart_tree.forest import Forests, Spec, decode, open_fit
from pymc_bart_tree.forest.tree import LEAF

_NODE_COLUMNS = ("tree", "node", "parent", "depth")
_RULE_COLUMNS = ("feature", "cut", "levels", "missing", "rule")
_SOFT_COLUMNS = ("width", "gate_start", "gate_end")


def _describe_rule(forests: Forests, node: int, schema: Schema) -> dict[str, Any]:
    axis = int(forests.axis[node])
    column, twin = schema.columns[schema.axes.column[axis]], schema.axes.twin[axis]
    fields: dict[str, Any] = {"feature": column.name}
    if column.kind == UNORDERED:
        words = forests.subsets[forests.subset[node]].astype("<u8")
        left, levels = np.unpackbits(words.view(np.uint8), bitorder="little"), column.levels or []
        fields["levels"] = tuple(level for level, goes in zip(levels, left, strict=False) if goes)
        missing_left = left[len(levels)]
    elif column.has_missing and twin < 0:
        return fields | {"missing": "right", "rule": f"{column.name} is not missing"}
    else:
        cut, missing_left = column.cuts[forests.cut[node]], twin > axis
        if column.levels is None:
            fields["cut"] = column.values_of(np.array([cut]))[0]
        else:
            fields["levels"] = tuple(column.levels[: int(cut) + 1])
        if column.ruler:
            middle, half = column.ruler.positions[forests.cut[node] + 1], forests.width[node] / 2
            ends = column.ruler.values_at(np.array([middle - half, middle + half]))
            labels = ends if column.levels else column.values_of(ends)
            fields["gate_start"], fields["gate_end"] = labels
    if "levels" in fields:
        rule = f"{column.name} in {{{', '.join(fields['levels'])}}}"
    else:
        rule = f"{column.name} <= {format(fields['cut'], '.10g' if column.kind == NUMBER else '')}"
    if column.has_missing:
        fields["missing"] = "left" if missing_left else "right"
        rule += " or missing" if missing_left else ""
    return fields | {"rule": rule}


def _names_of_curves(spec: Spec) -> list[str]:
    """Return the name of each tree that stands for the level or a curve."""
    if not (curves := spec.prior.curves):
        return []
    return ["(level)", *(spec.schema.names[at] for at in spec.schema.axes.column[curves.axis[1:]])]


@one_at_a_time()
def tree_table(
    idata: Trace, chain: int = 0, draw: int = 0, var_name: str | None = None
) -> pd.DataFrame:
    """Return the nodes of one draw's trees, in preorder: a left child directly follows its parent.

    Rows that meet a node's `rule` go left. Each leaf's `value` includes its share of the prior
    mean, so that those a row reaches add up to `predict`.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    chain, draw : int, default 0
        Which draw, by position, as in `isel`.
    var_name : str, optional
        The name given to `BART`, if the trace has several terms.

    Returns
    -------
    DataFrame
        A line for each node, with the columns [output,] tree, node, parent, depth, feature, cut,
        levels, missing, rule and value. Soft trees add width, gate_start and gate_end, and an
        additive term adds curve.

    Raises
    ------
    ValueError
        If `chain` or `draw` is out of range.

    See Also
    --------
    tree_text : The same trees, to read.

    Notes
    -----
    In a soft tree, rows between `gate_start` and `gate_end` go both ways, and it is the leaves'
    weighted mean that adds up. A gate that reaches beyond the training range is shown up to
    there. For ordered categories its ends count levels from 0.

    In an additive term, the level and each curve follow the `m` trees, as a tree with a leaf for
    each of its values. `curve` names its column there, and is missing elsewhere.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> pbt.tree_table(idata, chain=0, draw=10)["tree"].nunique()
    50
    """
    fit = open_fit(idata, var_name)
    spec, place = fit.spec, {"chain": chain, "draw": draw}
    for dim, size in fit.samples.sizes.items():
        if not -size <= place.get(str(dim), size) < size:
            raise ValueError(f"`{dim}` must be a position from 0 to {size - 1}.")
    forests = decode(fit.texts[tuple(place[str(dim)] for dim in fit.samples.dims)], spec).forests
    records: list[dict[str, Any]] = []
    tree, root, curves = -1, -1, _names_of_curves(spec)
    for node, parent in enumerate(parents(forests.axis).tolist()):
        if parent < 0:
            tree, root = tree + 1, node
        output, own = divmod(tree, spec.m + len(curves))
        record = {
            "output": spec.output_labels[output] if spec.output_labels else output,
            "tree": own,
            "node": node - root,
            "parent": -1 if parent < 0 else parent - root,
            "depth": 0 if parent < 0 else records[parent]["depth"] + 1,
        }
        if own >= spec.m:
            record["curve"] = curves[own - spec.m]
        if spec.soft:
            record["width"] = float(forests.width[node])
        if forests.axis[node] == LEAF:
            share = forests.center[output] / spec.m * (own < spec.m)
            record["value"] = share + forests.scale[output] * forests.value[node]
        else:
            record |= _describe_rule(forests, node, spec.schema)
        records.append(record)
    columns = ["output"] * bool(spec.outputs) + [*_NODE_COLUMNS, *_RULE_COLUMNS, "value"]
    return pd.DataFrame(
        records, columns=[*columns, *_SOFT_COLUMNS * spec.soft, *["curve"] * spec.additive]
    )


@one_at_a_time()
def tree_text(
    idata: Trace,
    chain: int = 0,
    draw: int = 0,
    var_name: str | None = None,
    *,
    trees: int | Sequence[int] | Array | None = None,
) -> str:
    """Return one draw's trees as indented text.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The whole trace from `pm.sample`, perhaps thinned, or reloaded from a file.
    chain, draw : int, default 0
        Which draw, by position, as in `isel`.
    var_name : str, optional
        The name given to `BART`, if the trace has several terms.
    trees : int or list of int, optional
        Which trees, counted from 0. By default all.

    Returns
    -------
    str
        The trees' rules and leaves, ready to print.

    Raises
    ------
    ValueError
        If `chain`, `draw` or `trees` is out of range.

    See Also
    --------
    tree_table : The same trees, to compute with.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pymc as pm, pymc_bart_tree as pbt
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.uniform(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = X["a"] * X["b"] + rng.normal(0, 0.1, 100)
    >>> with pm.Model():
    ...     _ = pm.Normal("y", pbt.BART("f", X, y, m=50), 0.1, observed=y)
    ...     idata = pm.sample()
    >>> print(pbt.tree_text(idata, trees=[0, 1]))
    tree 0...
    """
    table = tree_table(idata, chain, draw, var_name)
    if trees is not None:
        if not np.isin(trees, table["tree"]).all():
            raise ValueError(f"`trees` must be from 0 to {table['tree'].max()}; got {trees!r}.")
        table = table[table["tree"].isin(np.atleast_1d(trees))]
    lines = []
    for row in table.to_dict("records"):
        if row["parent"] < 0:
            lines.append(
                f"tree {row['tree']}"
                + (f" of {row['output']}" if "output" in row else "")
                + (f", curve {row['curve']}" if isinstance(row.get("curve"), str) else "")
                + (f", width {row['width']:.3g}" if "width" in row else "")
            )
        side = "" if row["parent"] < 0 else "yes: " if row["node"] == row["parent"] + 1 else "no:  "
        content = f"{row['rule']}?" if isinstance(row["rule"], str) else f"{row['value']:.6g}"
        lines.append("  " * (row["depth"] + 1) + side + content)
    return "\n".join("".join(x if x.isprintable() else repr(x)[1:-1] for x in y) for y in lines)
