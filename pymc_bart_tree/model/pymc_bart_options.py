"""The arguments of pymc-bart's BART: those with an exact meaning here, and advice for the rest."""

from typing import Any

import numpy as np

from pymc_bart_tree._pymc_bart import ARGUMENTS
from pymc_bart_tree.model.graphs import current_value

_IS_UNORDERED = {"ContinuousSplit": False, "OneHotSplit": True, "SubsetSplit": True}


def name_arguments(
    by_position: tuple[Any, ...], options: dict[str, Any], split_prior: Any
) -> tuple[dict[str, Any], Any]:
    """The options and `split_prior`, which pymc-bart also takes by position, after `beta`."""
    named = dict(zip(("response", "split_rules", "split_prior"), by_position, strict=False))
    twice = named.keys() & {*options, *["split_prior"] * (split_prior is not None)}
    if twice or len(by_position) > 3 or not isinstance(named.get("response", ""), str):
        raise TypeError("Pass the arguments of BART that come after `beta` by name, once each.")
    split_prior = named.pop("split_prior", split_prior)
    return options | named, split_prior


def translate(options: dict[str, Any], shape: Any, rows: int, columns: int) -> tuple[Any, set[int]]:
    """The `shape`, and the unordered columns, that pymc-bart's options ask for."""
    options = dict(options)
    if options.pop("response", "constant") != "constant":
        raise ValueError(
            "Only `response`='constant' is supported. For a smooth fit, as from 'linear' or 'mix', "
            "pass `soft=True`. For linear effects add a linear term to the model, such as "
            "`mu + Z @ b`."
        )
    rules, size = options.pop("split_rules", None), options.pop("size", None)
    for option in options.keys() - {"separate_trees"}:
        raise TypeError(f"BART has no argument `{option}`. {ARGUMENTS.get(option, '')}".strip())
    if size is not None:
        shape = _shape_from_size(size, shape, rows)
    return shape, set() if rules is None else _unordered_columns(rules, columns)


def check_separate_trees(options: dict[str, Any], outputs: int | None) -> None:
    """True, with several outputs, says only what always holds here."""
    if "separate_trees" in options and not (options["separate_trees"] and outputs):
        raise TypeError(f"BART has no argument `separate_trees`. {ARGUMENTS['separate_trees']}")


def _shape_from_size(size: Any, shape: Any, rows: int) -> tuple[Any, ...]:
    """pymc-bart's `size` counts the outputs."""
    parts = size if isinstance(size, tuple | list) else [size]
    sizes = [n for part in parts for n in np.ravel(current_value(part, "size")).tolist()]
    if shape is not None or not sizes or sizes[1:] not in ([], [rows]) or sizes == [rows]:
        raise ValueError(
            f"`size` is the number of outputs, and stands for `shape=(size, {rows})`; got "
            f"{size!r}. Pass only `shape`, or neither for one output."
        )
    return sizes[0], rows


def _unordered_columns(rules: Any, columns: int) -> set[int]:
    """A rule is a name, a class or an instance."""
    names = [
        rule if isinstance(rule, str) else getattr(rule, "__name__", type(rule).__name__)
        for rule in (rules if np.iterable(rules) else [])
    ]
    kinds = [_IS_UNORDERED.get(name.removesuffix("Rule")) for name in names]
    if len(kinds) != columns or None in kinds:
        raise ValueError(
            f"`split_rules` needs, for each of the {columns} columns, 'ContinuousSplit', "
            "'OneHotSplit' or 'SubsetSplit'. Or list unordered columns in `categorical=`."
        )
    return {position for position, unordered in enumerate(kinds) if unordered}
