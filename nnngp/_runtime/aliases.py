"""Names for what the public functions accept, and for what the optional libraries return.

pandas, xarray, GeoPandas and Matplotlib are optional, so their types are imported only for the
type checker.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NewType, Protocol, TypeAlias

import jax
import numpy as np

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries
    from matplotlib.axes import Axes
    from pandas import DataFrame
    from xarray import DataArray, Dataset

__all__ = [
    "Axes",
    "Coordinates",
    "Covariates",
    "DataArray",
    "DataFrame",
    "Dataset",
    "Devices",
    "GeoDataFrame",
    "GeoSeries",
    "Key",
    "Labelled",
    "Numbers",
    "Polygons",
    "Raster",
    "Values",
]


class AbstractArrayLike(Protocol):
    """Anything that NumPy can convert: an array, a series or a frame of any library."""

    def __array__(self) -> np.ndarray: ...


if not TYPE_CHECKING:
    Axes = NewType("Axes", object)
    DataArray = NewType("DataArray", object)
    DataFrame = NewType("DataFrame", object)
    Dataset = NewType("Dataset", object)
    GeoDataFrame = NewType("GeoDataFrame", object)
    GeoSeries = NewType("GeoSeries", object)

#: One number, or an array, list or series of them.
Numbers: TypeAlias = float | Sequence[float] | Sequence[Sequence[float]] | AbstractArrayLike
#: A label for each site, or one for all.
Labelled: TypeAlias = Numbers | str | Sequence[str | None]
#: A value for each site; or for several responses, a frame or a dictionary of such columns.
Values: TypeAlias = Labelled | Mapping[str, Numbers]
#: An array of shape (sites, axes), a frame or a dictionary of columns, points, or a raster.
Coordinates: TypeAlias = Numbers | Mapping[str, Numbers]
#: An array, a frame or a dictionary of columns, which may hold labels, or a raster.
Covariates: TypeAlias = Numbers | Mapping[str, Numbers | Sequence[str]] | DataArray | Dataset
Raster: TypeAlias = DataArray | Dataset
Polygons: TypeAlias = GeoSeries | GeoDataFrame
#: A JAX random key, typed or raw.
Key: TypeAlias = jax.Array | np.ndarray
Devices: TypeAlias = Sequence["jax.Device"]
