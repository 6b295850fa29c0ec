"""Many fields as a stack of rasters, laid out as rows."""

import dataclasses
from typing import Any

import numpy as np

from .arrays import as_array, as_objects, check_length, named_columns
from .labels import Classes
from .locations import Locations, read_locations
from .points import reproject
from .rasters import as_raster


def unstack(
    coords: Any, y: Any, covariates: Any, columns: dict[str, Any]
) -> tuple[Any, Any, Any, dict[str, Any]]:
    """The same arguments with a row for each cell of each member, if `y` is a stack.

    A stack is an xarray whose dimension `realization` names, or a list of rasters, for which
    `realization` lists the labels. What is given once serves every member.
    """
    realization = columns.get("realization")
    if isinstance(realization, str) and realization in getattr(y, "dims", ()):
        labels = as_objects(y[realization].values, "realization").tolist()
    elif isinstance(y, list | tuple) and len(y) and all(hasattr(each, "dims") for each in y):
        labels = list(range(len(y)) if realization is None else realization)
        if len(labels) != len(y):
            raise ValueError(
                f"`realization` has {len(labels)} labels for {len(y)} rasters. Pass one for each."
            )
    else:
        return coords, y, covariates, columns

    def member(given: Any, number: int, name: str) -> Any:
        if isinstance(realization, str) and realization in getattr(given, "dims", ()):
            own = list(as_objects(given[realization].values, name))
            if realization not in given.coords or realization not in y.coords:
                own = labels if len(own) == len(labels) else []  # As xarray aligns without labels.
            if own != labels and own.count(labels[number]) != 1:
                raise ValueError(
                    f"`{name}` does not have the member {labels[number]!r} of `y` just once along "
                    f"{realization!r}. Give the two the same labels."
                )
            position = number if own == labels else own.index(labels[number])
            return given.isel({realization: position}, drop=True)
        if not (isinstance(given, list | tuple) and len(given) and hasattr(given[0], "dims")):
            return given
        if len(given) != len(labels):
            raise ValueError(f"`{name}` has {len(given)} rasters for {len(labels)}. Pass one each.")
        return given[number]

    sites = [
        read_locations(member(coords, number, "coords"), "coords") for number in range(len(labels))
    ]

    def stacked(given: Any, name: str) -> Any:
        if given is None or (np.isscalar(given) and name != "y"):
            return given
        parts = [
            each.column(member(given, number, name), name) for number, each in enumerate(sites)
        ]
        return _joined(parts, sites, name)

    if covariates is not None:
        tables = [
            _columns(each, member(covariates, k, "covariates")) for k, each in enumerate(sites)
        ]
        covariates = {k: _joined([t[k] for t in tables], sites, "covariates") for k in tables[0]}
    points = np.vstack([reproject(each.coords, each.crs, sites[0].crs) for each in sites])
    every = np.ones(len(points), bool)  # As for one raster, nodata is left out without a word.
    joined = dataclasses.replace(sites[0], coords=points, grid=None, has_data=every, index=None)
    columns = {k: stacked(v, k) for k, v in columns.items() if k != "realization"}
    columns["realization"] = np.repeat(np.array(labels, object), [len(s.coords) for s in sites])
    return joined, stacked(y, "y"), covariates, columns


def _columns(sites: Locations, covariates: Any) -> dict[str, Any]:
    if (raster := as_raster(covariates, sites.axes)) is not None:
        return sites.sample(raster, "covariates")[0]
    named = named_columns(covariates, "covariates")
    return named or {f"x{j}": c for j, c in enumerate(np.atleast_2d(np.transpose(covariates)))}


def _joined(parts: list[Any], sites: list[Locations], name: str) -> Any:
    if any(isinstance(part, Classes) for part in parts):
        if all(getattr(part, "names", None) == getattr(parts[0], "names", ()) for part in parts):
            return Classes(np.concatenate([part.codes for part in parts]), parts[0].names)
        if not all(getattr(part, "names", None) for part in parts):
            raise ValueError(
                f"`{name}` has a legend in only some rasters. Give each `flag_meanings`."
            )
        # Each legend names its own codes.
        parts = [[part.names.get(code) for code in part.codes.tolist()] for part in parts]
    arrays = [as_array(part, name).ravel() for part in parts]
    for array, each in zip(arrays, sites, strict=True):
        check_length(name, len(array), len(each.coords))
    return np.concatenate(arrays)
