"""Regressors that travel with the data: a coordinate on `time` for each, so stores and slices keep them."""

from urllib.parse import quote, unquote

import pandas as pd
import xarray as xr

_PREFIX = "regressor_"


def regressor_coords(data: xr.DataArray | xr.Dataset) -> list[str]:
    """The names of the coordinates that hold regressors."""
    return sorted(
        str(name)
        for name, coord in data.coords.items()
        if str(name).startswith(_PREFIX) and coord.dims == ("time",)
    )


def regressors_of(data: xr.DataArray) -> pd.DataFrame:
    """(time, regressor), with numbered rows."""
    columns = {unquote(name.removeprefix(_PREFIX)): data[name].values for name in regressor_coords(data)}
    return pd.DataFrame(columns, pd.RangeIndex(data.sizes["time"]), dtype=float)


def with_regressors(data: xr.DataArray, table: pd.DataFrame) -> xr.DataArray:
    """`data` with these regressors in place of any others. A store makes folders of names, hence `quote`."""
    coords = {
        _PREFIX + quote(str(name), safe=""): ("time", column.to_numpy(float))
        for name, column in table.items()
    }
    return data.drop_vars(regressor_coords(data)).assign_coords(coords)
