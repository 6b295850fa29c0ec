"""Reference files, Matplotlib's terrain and simulated fields, each split for training and test."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist


class Split(NamedTuple):
    """Without `covariates` for the training and the test rows, the coordinates serve."""

    coords: np.ndarray
    y: np.ndarray
    new_coords: np.ndarray
    new_y: np.ndarray
    covariates: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def x(self) -> np.ndarray:
        return self.coords if self.covariates is None else self.covariates[0]

    @property
    def new_x(self) -> np.ndarray:
        return self.new_coords if self.covariates is None else self.covariates[1]

    def resample(self, train: int, test: int, seed: int = 0) -> "Split":
        """A random split of all the rows."""
        coords = np.vstack([self.coords, self.new_coords])
        y = np.r_[self.y, self.new_y]
        order = np.random.default_rng(seed).permutation(len(y))[: train + test]
        return head(coords[order], y[order], train)


def head(coords: np.ndarray, y: np.ndarray, size: int) -> Split:
    return Split(coords[:size], y[:size], coords[size:], y[size:])


def read(path: Path) -> Split:
    """The first three columns are the coordinates and the response; the last is the split."""
    table = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 2))
    train = np.loadtxt(path, str, delimiter=",", skiprows=1, usecols=-1) == "train"
    return Split(table[train, :2], table[train, 2], table[~train, :2], table[~train, 2])


def heaton(folder: Path) -> Split:
    return read(folder / "heaton" / "satellite.csv")


def montana(folder: Path, number: int) -> Split:
    """One of the paper's ten splits, in km by an equirectangular projection."""
    stem = folder / "montana" / "montana_800m"
    table = np.loadtxt(f"{stem}_original_data.csv", delimiter=",", skiprows=1)
    line = Path(f"{stem}_split_point_orders.csv").read_text().splitlines()[1 + number]
    table = table[np.array(line.split(",")[1:], int)]
    center = (table[:, :2].min(0) + table[:, :2].max(0)) / 2
    km = 111.195 * (table[:, :2] - center) * [np.cos(np.radians(center[1])), 1]
    return head(km, table[:, 2], 800)


def terrain(name: str) -> Split:
    """Coordinates count cells."""
    from matplotlib import cbook

    with cbook.get_sample_data(f"{name}.npz") as file:
        height = file["topo" if name == "topobathy" else "elevation"].astype(float)
    return head(np.indices(height.shape).reshape(2, -1).T.astype(float), height.ravel(), 0)


def grid(side: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(0, 5, side)] * 2), -1).reshape(-1, 2)


def correlations(coords: np.ndarray, length: float, smooth: bool = True) -> np.ndarray:
    """Matérn 3/2, or else exponential."""
    d = cdist(coords, coords) / length
    return (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d) if smooth else np.exp(-d)


def gaussian_field(size: int, seed: int, length: float, smooth: bool = True) -> tuple:
    """A dense draw on [0, 5]², Matérn 3/2 or exponential, and the generator for any noise."""
    rng = np.random.default_rng(seed)
    coords = 5 * rng.random((size, 2))
    covariance = correlations(coords, length, smooth)
    return coords, np.linalg.cholesky(covariance + 1e-9 * np.eye(size)) @ rng.normal(size=size), rng


def rough_field(size: int) -> Split:
    """As many training as test sites, cheap at any size: waves of many scales, plus noise."""
    rng = np.random.default_rng(0)
    coords = rng.random((2 * size, 2))
    y = 0.1 * rng.normal(size=2 * size)
    for frequency in np.geomspace(3, 3000, 40):
        angle, phase = 2 * np.pi * rng.random(2)
        along = coords[:, 0] * np.cos(angle) + coords[:, 1] * np.sin(angle)
        y += frequency**-0.5 * np.sin(frequency * along + phase)
    return head(coords, y, size)


def cosine_field(size: int, new: int) -> tuple[Split, np.random.Generator]:
    """A field of variance one without noise: forty cosines that grow finer with the size."""
    rng = np.random.default_rng(0)
    coords = rng.random((size + new, 2))
    field = np.zeros(len(coords))
    for frequency in rng.normal(0, 0.5 * size**0.4, (40, 2)):
        field += np.sqrt(2 / 40) * np.cos(coords @ frequency + rng.uniform(0, 2 * np.pi))
    return head(coords, field, size)._replace(
        covariates=(coords[:size, :0], coords[size:, :0])
    ), rng


def cosine_counts(kind: str, size: int = 30_000, new: int = 10_000) -> Split:
    """Presence or Poisson counts from that field. The test values are their true means."""
    split, rng = cosine_field(size, new)
    if kind == "bernoulli":
        chances = [1 / (1 + np.exp(-field)) for field in (split.y, split.new_y)]
        return split._replace(y=1.0 * (rng.random(size) < chances[0]), new_y=chances[1])
    return split._replace(y=1.0 * rng.poisson(np.exp(split.y)), new_y=np.exp(split.new_y))
