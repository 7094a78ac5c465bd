"""A few numbers for each distribution of a model, by which a changed model is known.

Each is a weighted sum of the distribution's parameters at made-up values of all that they read. So
it follows the formulas and the data, and not the way in which they are written.
"""

import zlib
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_bart_tree.common import Array
from pymc_bart_tree.features.fields import field
from pymc_bart_tree.forest import group
from pymc_bart_tree.forest.packing import pack, unpack
from pymc_bart_tree.hooks.calls import PredictionCall, model_being_recorded
from pymc_bart_tree.hooks.records import Record
from pymc_bart_tree.model.distribution import Distribution, shape_of
from pymc_bart_tree.model.subgraph import cut_out
from pymc_bart_tree.model.term import Term

_SIZES = (1.0, 1e-3, 1e-6)  # Of the made-up values. Under a link, large ones may hide a term.
NAME = "table_model"
Checksums = dict[str, tuple[str, list[float]]]  # By variable: its kind of distribution, and sums.


def _made_up(name: str, shape: tuple[int, ...]) -> Array:
    """Return numbers between 0.1 and 0.9, the same on any machine."""
    steps = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return 0.5 + 0.4 * np.cos(zlib.crc32(name.encode()) % 1000 + steps)


def checksum(model: Any, variable: Any) -> tuple[str, list[float]]:
    """Return the name of a variable's distribution, and its sums."""
    parts, kind, sums = [variable], "potential", []
    if variable in model.basic_RVs:
        own = Distribution(model, variable)
        parts, kind = own.parameters, " ".join(str(getattr(x.op, "name", "")) for x in own.nodes)
    graph = cut_out(model, parts, variable.name)
    shapes = {name: shape_of(model, model[name]) for name in graph.parameters.values()}

    def parameter(size: float, name: str) -> Array:
        values = size * _made_up(name, shapes[name])
        return values if model[name].dtype.startswith("float") else np.ceil(values)

    def forest(size: float, term: Term, X: Array) -> Array:
        return size * _made_up(term.spec.name, (term.spec.n_outputs, len(X)))

    for size in _SIZES:
        values = graph.run(partial(parameter, size), partial(forest, size))
        flat = np.concatenate([np.zeros(0), *(np.ravel(values[x]) for x in graph.results)])
        terms = np.arcsinh(np.nan_to_num(flat)) * _made_up("", flat.shape)
        sums += [float(terms.clip(0).sum()), float(terms.clip(None, 0).sum())]
    return kind, sums


class StoredChecksums(Record):
    """The model's data `table_model`."""

    def own_data(self) -> Array:
        """Return the checksums of the likelihood and of the arrays' priors, in a trace."""
        found: Checksums = {}
        if (model := model_being_recorded()) is not None:
            arrays = [x for x in model.free_RVs if x.ndim]
            for x in [*model.observed_RVs, *model.potentials, *arrays]:
                with suppress(Exception):  # A fit must not be lost for want of a checksum.
                    found[x.name] = checksum(model, x)
        return pack({"pymc": pm.__version__, "checksums": found})

    def is_unchanged(self, call: PredictionCall) -> bool:
        """Say yes: nothing in the model reads it."""
        return True


def _from_json(fields: Any) -> tuple[str, Checksums]:
    stored = field(fields, "checksums", dict).items()
    found = {name: (str(kind), list(map(float, sums))) for name, (kind, sums) in stored}
    return field(fields, "pymc", str), found


def open_checksums(idata: Any, name: str) -> tuple[str, Checksums]:
    """Return the version of PyMC that made a trace's checksums, and those, if it has any."""
    stored = group(idata, "constant_data").get(name)
    return ("", {}) if stored is None else unpack(stored.values, _from_json, "a TableModel")
