"""Which rows are held out together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._inputs.arrays import as_array, reject_rows
from .._inputs.dates import NUMBERS
from .._prediction.areas import read_labels
from .._runtime.errors import check_count


def on_the_map(
    coords: Float[np.ndarray, "rows axes"], kinds: Sequence[str]
) -> Float[np.ndarray, "rows plane"]:
    """The first two axes that hold no dates. Depth and time have other units than a map's."""
    return coords[:, [axis for axis, kind in enumerate(kinds) if kind == NUMBERS][:2] or [0]]


def folds_of_sites(
    coords: Float[np.ndarray, "rows axes"], folds: int, blocks: int | None, rng: np.random.Generator
) -> Int[np.ndarray, " rows"]:
    sites, site = np.unique(coords, axis=0, return_inverse=True)
    name, groups = (
        ("folds", folds) if blocks is None else ("blocks", check_count("blocks", blocks, folds))
    )
    if groups > len(sites):
        raise ValueError(f"`{name}` is {groups}, but there are {len(sites)} sites. Pass fewer.")
    if blocks is None:
        return rng.permutation(len(sites))[site] % folds
    box = np.empty(len(sites), int)
    for number, members in zip(
        rng.permutation(blocks), _boxes(sites, np.arange(len(sites)), blocks), strict=True
    ):
        box[members] = number
    return box[site] % folds


def folds_of_groups(
    groups: Any, usable: np.ndarray, folds: int, rng: np.random.Generator
) -> Int[np.ndarray, " rows"]:
    values = as_array(groups, "groups")
    if values.shape != usable.shape:
        raise ValueError(
            f"`groups` has shape {values.shape}. Pass one label for each of the {len(usable)} rows."
        )
    group = read_labels(groups, len(usable))[1]
    reject_rows(usable & (group < 0), "groups", "is missing", "Give every row a label.")
    labels, group = np.unique(group[usable], return_inverse=True)
    if len(labels) < folds:
        raise ValueError(f"`folds` is {folds}, but `groups` has {len(labels)} labels. Pass fewer.")
    return rng.permutation(len(labels))[group] % folds


def _boxes(sites: np.ndarray, members: np.ndarray, count: int) -> list[np.ndarray]:
    """Cut across the longest axis, again and again."""
    if count == 1:
        return [members]
    points = sites[members]
    members = members[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
    cut = len(members) * (count // 2) // count
    return _boxes(sites, members[:cut], count // 2) + _boxes(sites, members[cut:], -(-count // 2))
