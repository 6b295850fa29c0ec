"""What the studies share: options, resumable jobs, scoring and tables."""

import argparse
import json
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.random as jr
import numpy as np

import nnngp

from .datasets import Split

Row = dict[str, Any]


class Study:
    """Each finished job is kept in a file, so a second run goes on where the first stopped."""

    def __init__(self, name: str, description: str | None, needs_data: bool = False) -> None:
        parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
        parser.add_argument("--data", type=Path, help="the folder of reference data")
        parser.add_argument("--out", type=Path, default=Path("experiments/results"))
        parser.add_argument("--quick", action="store_true", help="a tiny run, to test the script")
        parser.add_argument(
            "--only", default="", help="run only the tables with these words, as a,b"
        )
        parser.add_argument("--baseline", type=Path, help="a checkout of an earlier release")
        options = parser.parse_args()
        if (needs_data or options.data) and not (options.data and options.data.is_dir()):
            parser.error("--data must name the folder described in docs/experiments.md")
        self.data = options.data
        self.quick = options.quick
        self.only = options.only
        self.baseline = options.baseline
        variant = "-quick" * self.quick + "-drawn" * (self.data is None)
        self.folder = options.out / f"{name}{variant}"
        (self.folder / "jobs").mkdir(parents=True, exist_ok=True)

    def job(self, name: str, function: Callable[..., Row], *args: Any, **kwargs: Any) -> Row:
        path = self.folder / "jobs" / f"{name.replace(' ', '_')}.json"
        if not path.exists():
            text = json.dumps(function(*args, **kwargs), default=lambda array: array.tolist())
            path.with_suffix(".tmp").write_text(text)
            os.replace(path.with_suffix(".tmp"), path)
            print("finished", name, flush=True)
        return json.loads(path.read_text())

    def tables(self, *makers: Callable[["Study"], dict[str, Row]]) -> None:
        for maker in makers:
            if any(word in maker.__name__ for word in self.only.split(",")):
                self.table(maker.__name__, maker(self))

    def table(self, name: str, rows: dict[str, Row]) -> None:
        """Writes the rows' scalar entries as Markdown."""
        titles = list({k: 0 for row in rows.values() for k, v in row.items() if np.isscalar(v)})
        lines = [["", *titles], ["---"] * (len(titles) + 1)]
        for label, row in rows.items():
            cells = (row.get(title, "") for title in titles)
            lines.append([label, *(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells)])
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        (self.folder / f"{name}.md").write_text(text)
        print(f"\n{name}\n{text}", flush=True)

    def save(self, figure: Any, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=70)

    def method(self, guide: nnngp.AbstractGuide | None = None) -> nnngp.VI:
        return nnngp.VI(guide, steps=20, num_draws=8) if self.quick else nnngp.VI(guide)


def paper(**options: Any) -> nnngp.Model:
    """The paper's exact model, whose kernel has one scale."""
    return nnngp.zoo.nnngp(kernel=nnngp.Matern32(), **options)


def fit(model: nnngp.Model, split: Split, **options: Any) -> nnngp.Fit:
    """The tables report convergence."""
    with warnings.catch_warnings(action="ignore", category=nnngp.ConvergenceWarning):
        return nnngp.fit(model, split.coords, split.y, split.x, key=jr.key(0), **options)


def evaluate(
    model: nnngp.Model,
    split: Split,
    extra: Callable[[nnngp.Fit, nnngp.Prediction], Row] = lambda fit, prediction: {},
    **options: Any,
) -> Row:
    began = time.perf_counter()
    fitted = fit(model, split, **options)
    # Each of NNMP's components is itself a mixture, which makes scoring slow.
    count = 16 if isinstance(model.conditional, nnngp.NeighborMixture) else 64
    prediction = fitted.predict(split.new_coords, split.new_x, num_components=count)
    status = {"seconds": time.perf_counter() - began, "converged": fitted.converged}
    return nnngp.metrics.scores(prediction, split.new_y) | status | extra(fitted, prediction)


def average(rows: list[Row]) -> Row:
    return {k: float(np.mean([r[k] for r in rows])) for k, v in rows[0].items() if np.isscalar(v)}


def draw_maps(axes: Any, split: Split, means: dict[str, Any], **style: Any) -> None:
    """The truth, then each mean, on one color scale."""
    low, high = np.quantile(split.new_y, [0.005, 0.995])
    for ax, (title, values) in zip(axes, ({"Truth": split.new_y} | means).items(), strict=True):
        nnngp.plot.field(split.new_coords, values, ax=ax, vmin=low, vmax=high, **style)
        ax.set(title=title, xticks=[], yticks=[], aspect="equal")
