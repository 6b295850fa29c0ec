"""Sets of field measurements, with the folds that the manual's figures use."""

from pathlib import Path

import numpy as np
import pandas as pd

from .datasets import Split

SKEWED = (
    "meuse",
    "jura_cd",
    "jura_cu",
    "sic97",
    "sic2004_routine",
    "sic2004_joker",
    "europe_rain",
    "pcod",
)
_GIVEN = {
    "jura_cd": ("jura", "Cd"),
    "jura_cu": ("jura", "Cu"),
    "sic97": ("sic97", "rain"),
    "sic2004_routine": ("sic2004", "routine"),
    "sic2004_joker": ("sic2004", "joker"),
}


def table(folder: Path, name: str) -> pd.DataFrame:
    """With `x` and `y` in km where the file has degrees."""
    rows = pd.read_csv(folder / "field" / f"{name}.csv")
    if "lon" in rows:
        rows["x"], rows["y"] = (
            111.2 * np.cos(np.radians(rows.lat.mean())) * rows.lon,
            111.2 * rows.lat,
        )
    return rows


def splits(folder: Path, name: str) -> list[Split]:
    """A fold is every fifth row, station or hole, unless the source has its own test set."""
    file, response = _GIVEN.get(name, (name, ""))
    rows = table(folder, file)
    axes = ["x", "y"]
    covariates = []
    fold = rows.index % 5
    count = 2
    match name:
        case "meuse":
            response = "zinc"
            count = 5
            covariates = [np.sqrt(rows.dist)]
        case "europe_rain":
            response = "rain"
        case "pcod":
            depth = np.log(rows.depth)
            depth = (depth - depth.mean()) / depth.std()
            response = "density"
            covariates = [depth, depth**2]
        case "cardinals":
            response = "count"
        case "swiss_maxima":
            response = "rain"
            fold = rows.station % 4
            count = 4
            covariates = [rows.altitude]
        case "babbitt":
            response = "cu"
            fold = rows.hole % 5
            count = 1
            axes = [*axes, "z"]
        case _:
            fold = rows.split != "test"
            count = 1
    coords = rows[axes].to_numpy(float)
    y = rows[response].to_numpy(float)
    x = np.reshape(covariates, (-1, len(y))).T.astype(float)
    tests = (np.asarray(fold == number) for number in range(count))
    return [Split(coords[~t], y[~t], coords[t], y[t], (x[~t], x[t])) for t in tests]
