"""Training images and the rain ensemble, with the splits that the manual's figures use."""

from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from .datasets import Split

OF_CLASSES = ("strebelle", "bangladesh", "concrete")


def image(folder: Path, name: str) -> np.ndarray:
    return np.load(folder / "fields" / "images.npz")[name].astype(
        int if name in OF_CLASSES else float
    )


def _gaussian(rng: np.random.Generator, shape: tuple[int, int], *lengths: float) -> np.ndarray:
    """Of variance one, and with the spectrum of a Matérn kernel that has these lengths in cells."""
    down, across = np.meshgrid(*(np.fft.fftfreq(2 * side) for side in shape), indexing="ij")
    squares = (lengths[0] * down) ** 2 + (lengths[-1] * across) ** 2
    spectrum = (1 + (2 * np.pi) ** 2 * squares) ** -1.2
    field = np.fft.ifft2(spectrum * np.fft.fft2(rng.normal(size=spectrum.shape))).real
    return field[: shape[0], : shape[1]] / np.sqrt(np.mean(spectrum**2))


def _grains(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Overlapping ellipses of two classes, of which one lies across the other's direction."""
    values, (y, x) = np.zeros(shape, int), np.indices(shape)
    for kind, (down, across) in enumerate(rng.random((np.prod(shape) // 500, 2)) * shape):
        height, width = (4, 16) if kind % 2 else (9, 5)
        values[((y - down) / height) ** 2 + ((x - across) / width) ** 2 < 1] = 1 + kind % 2
    return values


def _mosaic(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Level cells with sharp edges, under a little texture."""
    centers = rng.random((np.prod(shape) // 300, 2)) * shape
    cell = KDTree(centers).query(np.indices(shape).reshape(2, -1).T)[1].reshape(shape)
    return rng.normal(size=len(centers))[cell] + 0.2 * _gaussian(rng, shape, 2.0)


#: From nothing to learn beyond kriging, to sharp shapes; and from few shapes in the image to many.
SIMULATED = {
    "gaussian": lambda rng, shape: _gaussian(rng, shape, 6.0, 12.0),
    "wide patches": lambda rng, shape: np.digitize(_gaussian(rng, shape, 12.0), [-0.5, 0.5]),
    "ridges": lambda rng, shape: -np.abs(_gaussian(rng, shape, 6.0)),
    "grains": _grains,
    "mosaic": _mosaic,
}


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
