"""The types in public signatures.

They are text, and their names are imported for type checkers alone, so that reading a saved fit
needs neither PyMC nor Matplotlib.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping, Sequence
    from datetime import timedelta

    import arviz as az
    import numpy as np
    import pymc as pm
    import xarray as xr
    from arviz import InferenceData
    from matplotlib.axes import Axes
    from narwhals.typing import IntoDataFrame
    from numpy.typing import ArrayLike, NDArray
    from pymc.backends.zarr import ZarrTrace

# What `pm.sample` returns: a DataTree in PyMC 6, and an InferenceData in PyMC 5.
Trace: TypeAlias = "xr.DataTree | InferenceData | ZarrTrace"
ELPDData: TypeAlias = "az.ELPDData"
Model: TypeAlias = "pm.Model"
TableLike: TypeAlias = "ArrayLike | IntoDataFrame | xr.Dataset | Mapping[Any, Any] | Sequence[Any]"
# A column is given by its name or its position.
ColumnKey: TypeAlias = "str | int"
ColumnKeys: TypeAlias = "ColumnKey | Collection[ColumnKey]"
By: TypeAlias = "str | ArrayLike | tuple[str | ArrayLike, ...]"
Weights: TypeAlias = "ArrayLike | Mapping[Any, float]"
Directions: TypeAlias = "Mapping[Any, int]"
GridLike: TypeAlias = "int | ArrayLike | Mapping[Any, int | ArrayLike]"
Time: TypeAlias = "float | timedelta | np.timedelta64"
Seed: TypeAlias = "int | np.random.Generator"
Panels: TypeAlias = "Axes | Sequence[Axes] | NDArray[Any]"
