"""Sets with many covariates, and networks of stations in time, as the frames that a user has."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

RICH = ("bb250_soc", "bb250_ph", "g150_clay", "sp231_som", "ames", "california")
NETWORKS = ("ozone", "colorado")
TASKS = ("stations", "outages", "forecast")
_SOIL_RESPONSES = {"soc": "SOC", "ph": "pH", "clay": "Clay", "som": "SOM"}


class Frames(NamedTuple):
    """Training rows, and then test rows."""

    coords: pd.DataFrame
    y: np.ndarray
    x: pd.DataFrame | None
    new_coords: pd.DataFrame
    new_y: np.ndarray
    new_x: pd.DataFrame | None


def rich(folder: Path, name: str) -> list[Frames]:
    """Random fifths: all five for a soil, two for Ames and one for California."""
    if name in ("ames", "california"):
        rows = _read(folder, name)
        price, count = ("Sale_Price", 2) if name == "ames" else ("median_house_value", 1)
        parts = _kilometres(rows), np.log(rows[price]), rows.drop(columns=["lon", "lat", price])
    else:
        field, response = name.split("_")
        rows = _read(folder, f"soil_{field}")
        count = 5
        parts = rows[["x", "y"]], rows[_SOIL_RESPONSES[response]], rows.iloc[:, 5:]
    fold = np.random.default_rng(0).permutation(len(rows)) % 5
    return [_hold_out(*parts, fold == number) for number in range(count)]


def network(folder: Path, name: str, task: str) -> Frames:
    """Holds out every fifth station, every fifth ten-step spell of each, or the last step."""
    rows = _read(folder, name)
    step = rows.date.rank(method="dense").to_numpy(int) - 1
    station = rows.station.rank(method="dense").to_numpy(int) - 1
    tests = {
        "stations": station % 5 == 0,
        "outages": (station + step // 10) % 5 == 0,
        "forecast": step == step.max(),
    }
    coords = _kilometres(rows).assign(date=pd.to_datetime(rows.date))
    if name == "ozone":
        return _hold_out(coords, rows.ozone, None, tests[task])
    return _hold_out(coords, rows.tmax, rows[["elevation"]], tests[task])


def _read(folder: Path, name: str) -> pd.DataFrame:
    (path,) = (folder / "field").glob(f"{name}.csv*")
    return pd.read_csv(path, keep_default_na=name != "ames")  # There "None" is a label.


def _kilometres(rows: pd.DataFrame) -> pd.DataFrame:
    east = 111.2 * np.cos(np.radians(rows.lat.mean())) * rows.lon
    return pd.DataFrame({"x": east, "y": 111.2 * rows.lat})


def _hold_out(
    coords: pd.DataFrame, y: pd.Series, x: pd.DataFrame | None, test: np.ndarray
) -> Frames:
    def part(rows: np.ndarray) -> tuple:
        return coords[rows], y[rows].to_numpy(float), None if x is None else x[rows]

    return Frames(*part(~test), *part(test))
