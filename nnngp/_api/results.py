"""What `fit` and `load` return."""

import contextlib
import copy
import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, final

import jax
import numpy as np
from jaxtyping import Float

from .._inputs.sites import Sites
from .._inputs.suspects import check_longitude_first
from .._inputs.table import Rows, Schema
from .._parts.model import Model
from .._parts.spaces import LonLat
from .._posterior.posterior import Posterior, Report
from .._posterior.summary import Summary, parameter_draws, summarize_fit
from .._prediction.chain import Earlier, JointPrediction
from .._prediction.locator import Locator
from .._prediction.prediction import Prediction
from .._prediction.stream import Options, Stream
from .._runtime.errors import import_extra
from .base import AbstractFit


@final
class Fit(AbstractFit[Prediction]):
    """What `fit` and `load` return for one response."""

    def __init__(self, schema: Schema, posterior: Posterior, report: Report) -> None:
        self._schema, self._posterior, self._report = schema, posterior, report

    def __repr__(self) -> str:
        return f"<Fit: {self.summary().heading}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, self._tree()

    @property
    def model(self) -> Model:
        """The model with its estimates as values, without priors. It can start another fit."""
        return jax.tree.map(copy.copy, self._posterior.model)

    @property
    def converged(self) -> bool:
        """If false, the fit warned, and `summary()` says why."""
        return not self._report.problems

    @property
    def trace(self) -> Float[np.ndarray, "*chains steps"]:
        """The log likelihood or its lower bound by step; under NUTS, each chain's log density."""
        return self._report.trace.copy()

    def summary(self) -> Summary:
        """The estimates, in the paper's notation and the caller's units, after any warp."""
        return summarize_fit(self._posterior, self._report, self._schema.terms)

    def to_arviz(self) -> Any:
        """The draws of a NUTS fit, with the field `w` by training row.

        It is ArviZ's `InferenceData`, or from ArviZ 1.0 on an xarray `DataTree`.
        """
        report, posterior = self._report, self._posterior
        if report.chains is None:
            raise ValueError("This fit has no chains. Fit with `method=nnngp.NUTS()`.")
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            arviz = import_extra("arviz", "arviz")
        draws = parameter_draws(posterior) | {"beta": posterior.coefficients}
        rows = np.flatnonzero(report.rows >= 0)
        if posterior.model.latent:
            draws["w"] = posterior.field[report.rows[rows]].T
        groups = {
            "posterior": {name: v[report.chains] for name, v in draws.items() if len(v) > 1},
            "sample_stats": {"lp": self.trace, "diverging": report.diagnostics["diverging"].copy()},
        }
        labels = {
            "coords": {"term": self._schema.terms, "row": rows},
            "dims": {"beta": ["term"], "w": ["row"]},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **labels)
        return arviz.from_dict(groups, **labels)

    @property
    def _links(self) -> dict[str, "Fit"]:
        return {"": self}

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self._posterior)

    def _tree(self) -> tuple[Schema, Posterior, Report]:
        return self._schema, self._posterior, self._report

    def _locate(self, coords: Any, name: str | None) -> tuple[Sites, np.ndarray]:
        """The sites as they were given, and their coordinates in the fit's system."""
        schema, space = self._schema, self._posterior.model.space
        sites, points = schema.locate(coords, name or "new_coords")
        if isinstance(space, LonLat) and schema.axes is None and sites.grid is None:
            check_longitude_first(sites.axes, "new_coords")
        if name is not None:
            embedded = space.embed(points, name)
            self._locator.warn_if_out_of_reach(embedded[~np.isnan(points).any(1)], name)
        if sites.grid is None and (sites.crs is None or schema.axes is not None):
            sites = dataclasses.replace(sites, axes=schema.axes)
        return dataclasses.replace(sites, crs=sites.crs or schema.crs), points

    def _read(
        self,
        sites: Sites,
        points: np.ndarray,
        covariates: Any,
        offset: Any,
        trials: Any,
        target: str,
    ) -> Rows:
        schema = self._schema
        if target != "response":
            trials = 1 if schema.has_trials else None
        if target != "latent":
            return schema.read(sites, points, covariates, offset, trials)
        # Only a conditional that reads the covariates or the trend will miss them.
        offset = (np.nan if offset is None else offset) if schema.has_offset else None
        located, count = ~np.isnan(points).any(1), len(points)
        if covariates is not None or not schema.design.columns:
            with contextlib.suppress(TypeError, ValueError):
                rows = schema.read(sites, points, covariates, offset, trials)
                return rows._replace(usable=located)
        design = np.full((count, len(schema.design.terms)), np.nan)
        return Rows(points, design, np.zeros(count), np.ones(count), located)

    def _embed(self, rows: Rows) -> Rows:
        return rows._replace(coords=self._posterior.model.space.embed(rows.coords, "new_coords"))

    def _predict(self, sites: Sites, rows: dict[str, Rows], options: Options) -> Prediction:
        if rows[""].design.shape[1] < len(self._schema.terms):
            raise ValueError(
                f"This response is regressed on {list(self._schema.given)}, so it cannot be "
                "predicted alone. Predict with the whole fit, and index the result by name."
            )
        return Prediction(
            Stream(self._locator, self._embed(rows[""]), options), sites, self._schema.crs
        )


@final
class JointFit(AbstractFit[JointPrediction]):
    """What `fit` and `load` return for several responses. `fit[name]` is the `Fit` of one.

    Attributes:
        responses: Their names, in the order of the columns of `y`.
    """

    def __init__(
        self, links: dict[str, Fit], measured: dict[str, np.ndarray], responses: Sequence[str]
    ) -> None:
        self._fits, self._measured = links, measured
        self.responses = self._responses = tuple(responses)

    def __repr__(self) -> str:
        return f"<JointFit of {list(self.responses)}{'' if self.converged else ', NOT CONVERGED'}>"

    def __getitem__(self, response: Any) -> Fit:
        if str(response) not in self._fits:
            raise KeyError(f"{response!r} is not among the responses {list(self.responses)}.")
        return self._fits[str(response)]

    @property
    def converged(self) -> bool:
        """Whether the fit of every response did."""
        return all(link.converged for link in self._fits.values())

    def summary(self) -> dict[str, Summary]:
        """By response. Each has a coefficient for every response that was measured more often."""
        return {name: self[name].summary() for name in self.responses}

    @property
    def _links(self) -> dict[str, Fit]:
        return self._fits

    def _tree(self) -> dict[str, Any]:
        links = [(name, *link._tree(), self._measured[name]) for name, link in self._fits.items()]
        return {"responses": self.responses, "links": links}

    def _predict(self, sites: Sites, rows: dict[str, Rows], options: Options) -> JointPrediction:
        earlier, predictions, count = Earlier.none(len(sites.coords)), {}, len(sites.coords)
        for name, link in self._fits.items():
            own = rows[name]
            if options.target == "latent":
                unknown = np.full((count, len(link._schema.given)), np.nan)
                own = own._replace(design=np.hstack([own.design, unknown]))
            else:
                own = earlier.extend(own, link._posterior.coefficients)
            predictions[name] = link._predict(sites, {"": own}, options)
            if options.target != "latent" and len(predictions) < len(self._fits):
                embedded = link._embed(rows[name])
                earlier = earlier.then(
                    link._locator, self._measured[name], embedded, np.nan, options
                )
        return JointPrediction(predictions, self.responses, earlier, sites)
