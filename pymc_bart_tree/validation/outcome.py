"""The observed variable that is to be held out, and the checks that it can be."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_bart_tree.common import Array, some
from pymc_bart_tree.model.graphs import current_value, has_dims, run_graph
from pymc_bart_tree.step.density import plain_tensors
from pymc_bart_tree.step.joint.trials import jittered
from pymc_bart_tree.step.variation import Variation

_AS_A_DISTRIBUTION = (
    "Write the whole likelihood as an observed variable, with pm.Censored, pm.Truncated or "
    "pm.CustomDist if need be."
)


def choose_observed(model: Any, var_name: str | None) -> Any:
    """Return the observed variable of this name, or the only one."""
    found = {x.name: x for x in model.observed_RVs}
    if not found:
        raise ValueError(f"The model has no observed variable to hold out. {_AS_A_DISTRIBUTION}")
    if var_name is None and len(found) == 1:
        return model.observed_RVs[0]
    for name in (var_name, model.name_for(str(var_name))):
        if name in found:
            return found[name]
    raise ValueError(
        f"Set `var_name` to the observed variable to hold out, one of {some(list(found), 30)}; "
        f"got {var_name!r}."
    )


def log_likelihood(observed: Any, value: Any) -> Any:
    """Return the log likelihood of each observation, as a function of the model's variables."""
    terms = pm.logp(observed, value)
    if has_dims(terms):
        return terms.transpose(*(dim for dim in observed.dims if dim in terms.dims)).values
    return terms


class Outcome:
    """An observed variable whose log likelihood has a term for each observation."""

    def __init__(self, model: Any, observed: Any) -> None:
        self.name, self._model, self._observed = observed.name, model, observed
        if type(observed.owner.op).__name__ == "MinibatchRandomVariable":
            raise ValueError(
                f"'{self.name}' has a `total_size`, so its terms are not those of its "
                "observations. Declare it with all of them."
            )
        self._data = model.rvs_to_values[observed]
        self._values = np.asarray(current_value(self._data, self.name))
        self._free_value = self._data.type()
        [self._terms] = self._over_values([log_likelihood(observed, self._free_value)])
        point = jittered(model, model.initial_point(0), np.random.default_rng(0))
        self._point = {x: np.asarray(point[x.name], x.dtype) for x in model.value_vars}
        self._at_data = self._terms_at(self._values)
        self.shape: tuple[int, ...] = self._at_data.shape
        if self._at_data.size < 2 or self._values.shape[: len(self.shape)] != self.shape:
            raise ValueError(
                f"The log likelihood of '{self.name}' has no term for each observation: it has "
                f"shape {self.shape}, and the data {self._values.shape}. A joint density, as of a "
                "time series or a marginal Gaussian process, cannot be held out in part. Make the "
                "dependence a latent variable, given which the observations are independent."
            )
        generators = [x for x in graph_inputs([self._terms]) if isinstance(x.type, RandomType)]
        if self._terms in Variation([self._terms], generators).values:
            raise ValueError(f"The log likelihood of '{self.name}' is random, so it has no score.")
        self._check_nothing_else_reads_it()
        self._check_potentials()

    def _over_values(self, graphs: list[Any]) -> list[Any]:
        return plain_tensors(self._model.replace_rvs_by_values(graphs))

    def _terms_at(self, values: Array) -> Array:
        given = self._point | {self._free_value: values}
        return np.asarray(run_graph([self._terms], given)[self._terms])

    def _check_nothing_else_reads_it(self) -> None:
        """Refuse a model whose other terms would still see the values that are held out."""
        model, data = self._model, self._data
        sources = [data, *(x for x in graph_inputs([data]) if hasattr(x, "get_value"))]
        readers = {x.name: [x] for x in model.potentials}
        readers |= {x.name: x.owner.inputs for x in model.observed_RVs}
        readers |= {  # A prior may be calibrated from the data, but not be a model for them.
            x.name: x.owner.inputs for x in model.free_RVs if self._observed in ancestors([x])
        }
        for name, graphs in readers.items():
            graphs = model.replace_rvs_by_values(list(graphs))
            if not Variation(graphs, sources).values.isdisjoint(graphs):
                raise ValueError(
                    f"'{name}' reads the observed values of '{self.name}' as a predictor, so a "
                    "fit would still see those that are held out."
                )

    def _check_potentials(self) -> None:
        """Refuse a Potential that may be a part of the observations' likelihood."""
        for potential in self._model.potentials:
            values = run_graph(self._over_values([potential]), self._point)
            lengths = {n for x in values.values() for n in getattr(x, "shape", ())}
            if max(self.shape) in lengths:
                raise ValueError(
                    f"The Potential '{potential.name}' reads an array as long as '{self.name}', "
                    "so it may be a part of the likelihood, which could not be held out. "
                    f"{_AS_A_DISTRIBUTION} Write a prior as a variable's distribution."
                )

    def check_apart(self, held: Array) -> None:
        """Refuse a likelihood whose other terms change with these observations."""
        values = self._values.copy()
        values[held] = np.resize(self._values[~held], values[held].shape)
        pair = self._terms_at(values)[~held], self._at_data[~held]
        if not np.allclose(*pair, rtol=1e-6, atol=0, equal_nan=True):
            raise ValueError(
                f"The log likelihood of one observation of '{self.name}' depends on others, so a "
                "fit would still see those that are held out."
            )
