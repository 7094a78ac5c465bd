"""Results whose parts are named after columns, which may be called anything."""

import re
from typing import Any

import xarray as xr


def for_netcdf(name: Any) -> str:
    """Return a name that netCDF takes. A division slash looks like the "/" that it forbids."""
    return re.sub(r"[\x00-\x1f\x7f]|^\.?$", "_", str(name).replace("/", "\u2215"))


class _RenamedWhenSaved(xr.Dataset):
    """A Dataset that keeps its columns' own names until it is written to a file."""

    __slots__ = ()

    def _renamed(self) -> xr.Dataset:
        plain = xr.Dataset(self.data_vars, attrs=self.attrs)
        return plain.rename({name: for_netcdf(name) for name in plain.variables})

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
    is_plain = all(name == for_netcdf(name) for name in (*named, *dims))
    return (xr.Dataset if is_plain else _RenamedWhenSaved)(named, attrs=attrs)
