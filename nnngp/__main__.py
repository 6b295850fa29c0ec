"""Fit a sample of Matplotlib's bundled terrain, score three models and map the adaptive one."""

import argparse
import time

import jax.random as jr
import numpy as np

from . import LonLat, fit, metrics, plot, zoo
from ._posterior.summary import format_table
from ._runtime.archive import check_folder
from ._runtime.errors import import_extra


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m nnngp", description=__doc__)
    parser.add_argument("--output", default="nnngp-demo.png", help="the picture to write")
    parser.add_argument("--sites", type=int, default=1500, help="how many cells to train on")
    arguments = parser.parse_args()
    try:
        check_folder(arguments.output, "--output")
        figures = import_extra("matplotlib.figure", "plot")
    except (ImportError, OSError) as error:
        parser.error(str(error))
    with import_extra("matplotlib.cbook", "plot").get_sample_data("topobathy.npz") as terrain:
        height = terrain["topo"].ravel()
        lon, lat = np.meshgrid(terrain["longitude"] - 360, terrain["latitude"])
    if not 20 <= arguments.sites <= len(height) - 100:
        parser.error(f"--sites is {arguments.sites}. Pass from 20 to {len(height) - 100}.")
    coords = np.column_stack([lon.ravel(), lat.ravel()])
    train, test = np.split(np.random.default_rng(0).permutation(len(height)), [arguments.sites])

    print(f"Height in metres: training on {len(train):,} cells, scoring on {len(test):,} others.")
    columns: dict[str, dict[str, float]] = {}
    for entry in (zoo.nngp, zoo.nnngp, zoo.adaptive):
        name = entry.__name__
        began = time.perf_counter()
        fitted = fit(entry(space=LonLat()), coords[train], height[train], key=jr.key(0))
        prediction = fitted.predict(coords[test])
        row = {"seconds": time.perf_counter() - began}
        for title, value in (metrics.scores(prediction, height[test]) | row).items():
            columns.setdefault(title, {})[name] = value
    print(format_table(list(columns["rsr"]), columns))

    figure = figures.Figure((14, 3.8), layout="constrained")
    everywhere = fitted.predict(coords)
    axes = figure.subplots(1, 3, sharey=True)
    style = {"cmap": "terrain", "vmin": height.min(), "vmax": height.max(), "label": "m"}
    plot.field(coords, height, ax=axes[0], **style)
    plot.mean(everywhere, ax=axes[1], **style)
    plot.uncertainty(everywhere, ax=axes[2], label="m")
    for ax, title in zip(axes, ("Truth", "Mean (adaptive)", "Standard deviation"), strict=True):
        ax.set(title=title, xlabel="Longitude", ylabel="Latitude" if ax is axes[0] else "")
    figure.savefig(arguments.output, dpi=90, format="png")
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
