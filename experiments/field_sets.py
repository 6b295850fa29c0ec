"""Twelve sets of field measurements, with the folds that the manual's figures use."""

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
    rows, axes, covariates = table(folder, file), ["x", "y"], []
    fold, count = rows.index % 5, 2
    match name:
        case "meuse":
            response, count, covariates = "zinc", 5, [np.sqrt(rows.dist)]
        case "europe_rain":
            response = "rain"
        case "pcod":
            depth = np.log(rows.depth)
            depth = (depth - depth.mean()) / depth.std()
            response, covariates = "density", [depth, depth**2]
        case "cardinals":
            response = "count"
        case "swiss_maxima":
            response, fold, count, covariates = "rain", rows.station % 4, 4, [rows.altitude]
        case "ozone":
            rows["day"] = (pd.to_datetime(rows.date) - pd.to_datetime(rows.date).min()).dt.days
            response, fold, count, axes = "ozone", rows.station % 5, 1, [*axes, "day"]
        case "babbitt":
            response, fold, count, axes = "cu", rows.hole % 5, 1, [*axes, "z"]
        case _:
            fold, count = rows.split != "test", 1
    coords, y = rows[axes].to_numpy(float), rows[response].to_numpy(float)
    x = np.reshape(covariates, (-1, len(y))).T.astype(float)
    tests = (np.asarray(fold == number) for number in range(count))
    return [Split(coords[~t], y[~t], coords[t], y[t], (x[~t], x[t])) for t in tests]
