"""Results whose variables and dims are named after columns, which may be called anything."""

import re
from typing import Any

import xarray as xr

from pymc_bart_tree.features.groups import Groups
from pymc_bart_tree.forest.fit import Layout
from pymc_bart_tree.kernels.jit import Array


def _for_netcdf(name: Any) -> str:
    """Return a name that netCDF takes. A division slash looks like the "/" that it forbids."""
    return re.sub(r"[\x00-\x1f\x7f]|^\.?$", "_", str(name).replace("/", "\u2215"))


class _RenamedWhenSaved(xr.Dataset):
    """A Dataset that keeps its columns' own names until it is written to a file."""

    __slots__ = ()

    def _renamed(self) -> xr.Dataset:
        plain = xr.Dataset(self.data_vars, attrs=self.attrs)
        return plain.rename({name: _for_netcdf(name) for name in plain.variables})

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        """Write to a netCDF file, under names that it can hold."""
        return self._renamed().to_netcdf(*args, **options)

    def to_zarr(self, *args: Any, **options: Any) -> Any:
        """Write to a Zarr store, where a "/" would start a group."""
        return self._renamed().to_zarr(*args, **options)


def by_feature(results: dict[str, xr.DataArray], attrs: dict[str, Any]) -> xr.Dataset:
    """Join results. One that has the name of a dim, such as "draw", gets a "_" after it."""
    dims, named = {dim for values in results.values() for dim in values.dims}, {}
    for name, values in results.items():
        own = name
        while own in dims or (own != name and (own in results or own in named)):
            own += "_"
        named[own] = values.assign_attrs(attrs)
    is_plain = all(name == _for_netcdf(name) for name in (*named, *dims))
    return (xr.Dataset if is_plain else _RenamedWhenSaved)(named, attrs=attrs)


def label_means(
    layout: Layout, means: Array, by: Any, groups: Groups, dims: dict[str, Any]
) -> xr.DataArray:
    """Label (draw and output, group, ...). Without `by` there is no dim for the one group."""
    if by is None:
        return layout.label(means[:, 0], dims)
    name = by if isinstance(by, str) else getattr(by, "name", None)
    coords = xr.Variable("group", groups.labels, {"long_name": str(name)} if name else {})
    return layout.label(means, {"group": coords, **dims})
