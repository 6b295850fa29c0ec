"""The fits of all responses, which predict as one."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, final

from .._inputs.arrays import check_indexes, index_of, named_columns
from .._inputs.locations import Locations
from .._inputs.table import Rows
from .._prediction.joint import AbstractLink, JointPrediction
from .._prediction.outputs import check_target
from .._prediction.prediction import Prediction
from .._prediction.request import Options
from .._runtime.aliases import Coordinates, Covariates, Labelled, Values
from .._runtime.precision import double_precision
from .fitted import Fitted


@final
class Responses(NamedTuple):
    """The fits of all responses, the one with most rows first.

    Attributes:
        fits: By name. A lone response has the empty name.
        link: For several.
        names: Those of several responses, in the order of the columns of `y`.
    """

    fits: dict[str, Fitted]
    link: AbstractLink | None = None
    names: tuple[str, ...] = ()

    @property
    def first(self) -> Fitted:
        return next(iter(self.fits.values()))

    def tree(self) -> Any:
        """What is saved."""
        if self.link is None:
            return self.first.tree()
        fits = {name: fit.tree() for name, fit in self.fits.items()}
        return {"responses": self.names, "fits": fits, **self.link.saved()}

    @double_precision
    def read_and_predict(
        self,
        coords: Coordinates,
        covariates: Covariates | None,
        offset: Values | None,
        trials: Values | None,
        options: Options,
        name: str | None,
        realization: Labelled | None = None,
    ) -> Any:
        found = self.read(coords, covariates, offset, trials, options.target, name, realization)
        return self.predict(*found, options)

    def read(
        self,
        coords: Coordinates,
        covariates: Covariates | None,
        offset: Values | None,
        trials: Values | None,
        target: str,
        name: str | None,
        realization: Labelled | None = None,
        nodes: Locations | None = None,
    ) -> tuple[Locations, dict[str, Rows]]:
        """`name` is as for `Fitted.locate`.

        Args:
            nodes: Where each site takes its field from, if not from its own place.
        """
        check_target(target)
        columns = {} if target == "latent" else {"new_covariates": covariates, "offset": offset}
        check_indexes(new_coords=coords, **columns, trials=trials, realization=realization)
        sites, points = self.first.locate(coords, name)
        indexes = map(index_of, (coords, *columns.values()))
        pairing = next((each for each in indexes if each is not None), None)
        sites = dataclasses.replace(sites, pairing=pairing)
        if nodes is not None:
            points = self.first.locate(nodes, None)[1]
        rows = {}
        for response, fit in self.fits.items():
            shift = for_response(offset, "offset", response, self.names)
            count = for_response(trials, "trials", response, self.names)
            rows[response] = fit.read(sites, points, covariates, shift, count, target, realization)
        return sites, rows

    def predict(self, sites: Locations, rows: dict[str, Rows], options: Options) -> Any:
        if self.link is None:
            return self.first.predict(sites, rows[""], options)
        locators = {name: fit.locator for name, fit in self.fits.items()}
        streams, drawer = self.link.streams(locators, rows, options)
        crs = self.first.schema.crs
        predictions = {name: Prediction(stream, sites, crs) for name, stream in streams.items()}
        return JointPrediction(predictions, self.names, drawer, sites)


def for_response(given: Any, name: str, response: str, responses: Sequence[str]) -> Any:
    """With several responses, a frame or a dictionary holds an entry for each that needs one."""
    if not responses or (columns := named_columns(given, name)) is None:
        return given
    if unknown := [label for label in columns if label not in responses]:
        raise ValueError(
            f"`{name}` has entries for {unknown}. Name only responses: {list(responses)}."
        )
    return columns.get(response)
