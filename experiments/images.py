"""Training images and the rain ensemble, with the splits that the manual's figures use."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from .datasets import Split

OF_CLASSES = ("strebelle", "bangladesh", "concrete")


def image(folder: Path, name: str) -> np.ndarray:
    return np.load(folder / "fields" / "images.npz")[name].astype(
        int if name in OF_CLASSES else float
    )


def cells(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's x and y, and its value. Classes become text."""
    coords = np.indices(values.shape)[::-1].reshape(2, -1).T.astype(float)
    return coords, values.ravel().astype(str) if values.dtype.kind == "i" else values.ravel()


def halves(values: np.ndarray) -> tuple[np.ndarray, Split]:
    """The left 60% to learn from. Of the rest, 3% are samples and 3,000 other cells the test."""
    left, right = np.split(values, [int(0.6 * values.shape[1])], axis=1)
    coords, y = cells(right)
    count = int(0.03 * len(y))
    known, test = np.split(np.random.default_rng(0).permutation(len(y))[: count + 3000], [count])
    return left, Split(coords[known], y[known], coords[test], y[test])


def bodies(is_inside: np.ndarray) -> tuple[int, float]:
    """How many connected bodies there are, and the share of their cells in those that span."""
    labels, count = ndimage.label(is_inside, np.ones((3, 3)))
    spanning = {*labels[0]} & {*labels[-1]} | {*labels[:, 0]} & {*labels[:, -1]}
    return count, float(np.isin(labels[is_inside], list(spanning)).mean())


def rain(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes and latitudes, and 98 fields of log rain.

    A density could score without bound on the dry cells' point mass, so a little noise is added.
    """
    stored = np.load(folder / "fields" / "rain_ensemble.npz")
    fields = np.log(np.exp(stored["fields"].astype(float)) + 1e-9)
    return stored["coords"], fields + np.random.default_rng(0).normal(0, 0.02, fields.shape)
