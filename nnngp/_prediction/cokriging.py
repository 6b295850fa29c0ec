"""Each response's own prediction, moved and narrowed as cokriging moves and narrows kriging.

So a response keeps the shape that its own model gives it, and a Gaussian one gets cokriging.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.spatial import KDTree

from .._geometry.graph import order_of
from .._geometry.levels import levels
from .._geometry.neighbors import build_tree
from .._geometry.sites import Sites
from .._inputs.table import Rows
from .._parts.model import Model
from .._posterior.coupling import Coupling
from .._process.places import locate_beside
from .._process.sparse import Triangular
from .._process.stacking import (
    Pool,
    cokrige,
    tagged,
    tags_of,
    untagged,
    widened,
    with_other_responses,
)
from .._runtime.compiling import cut, pad
from .._runtime.seeds import Seed, derive
from .._runtime.shapes import Column
from .joint import AbstractLink
from .locator import Locator
from .ranking import onto, signal_quantiles
from .request import Options, trend_of
from .simulation import TILE
from .stream import Stream

_OWN_NEIGHBORS = 12
_OTHER_NEIGHBORS = 18
_ROWS_AT_ONCE = 2**15


@final
class _Targets(NamedTuple):
    """One response at the new rows that have a site. The fields are as in `Coupling`."""

    sites: Sites
    errors: Column
    design: Float[np.ndarray, "rows terms"]


@final
class Cokriging(AbstractLink):
    """`lead` is the first response's model, whose kernel decides what is near."""

    def __init__(self, coupling: Coupling, lead: Model) -> None:
        self.coupling = coupling
        self._lead = lead

    def __reduce__(self) -> tuple[Any, ...]:
        return Cokriging, (self.coupling, self._lead)

    def saved(self) -> dict[str, Any]:
        return {"coupling": self.coupling}

    @property
    def gain(self) -> float:
        return self.coupling.gain

    @property
    def problems(self) -> tuple[str, ...]:
        return self.coupling.problems

    def streams(
        self, locators: dict[str, Locator], rows: dict[str, Rows], options: Options
    ) -> tuple[dict[str, Stream], Callable[[bool], Callable]]:
        known = self.coupling.sites
        streams = [Stream(locators[name], rows[name], options) for name in locators]
        sites = locate_beside(self._lead, untagged(known), streams[0].rows.table, "new_coords")
        is_wanted = np.any([stream.rows.usable for stream in streams], axis=0)
        placed = np.flatnonzero(is_wanted & sites.are_placed())
        targets = self._targets(streams, sites.take(placed), placed)
        for number, (stream, own) in enumerate(zip(streams, targets, strict=True)):
            borrowed = np.tile([0.0, 0.0, 1.0], (len(sites), 1))
            for part in cut(np.flatnonzero(stream.rows.usable[placed]), _ROWS_AT_ONCE):
                some = _Targets(own.sites.take(part), own.errors[part], own.design[part])
                borrowed[placed[part]] = self._borrowed(number, stream, placed[part], some)
            streams[number] = stream.informed(borrowed)
        drawer = functools.partial(self._drawer, streams, targets, placed)
        return dict(zip(locators, streams, strict=True)), drawer

    @functools.cached_property
    def _pools(self) -> dict[int, Pool]:
        numbers = range(len(self.coupling.scales))
        return {k: Pool(self._lead, self.coupling.sites, k, _OWN_NEIGHBORS) for k in numbers}

    @functools.cached_property
    def _samples(self) -> tuple[KDTree, float]:
        """And the distance within which a new row lies on one. A raster's tiles share them."""
        known = untagged(self.coupling.sites)
        tolerance = known.tolerance()
        return build_tree(known.told_apart(tolerance)), tolerance

    def _targets(self, streams: list[Stream], sites: Sites, placed: np.ndarray) -> list[_Targets]:
        """A new row at a sample's site shares that sample's noise, as one more analysis of it.

        If its own response was measured there, it is a second sample instead.
        """
        coupling = self.coupling
        response, place, _ = tags_of(coupling.sites)
        tree, tolerance = self._samples
        gaps, found = tree.query(sites.told_apart(tolerance), distance_upper_bound=tolerance)
        fresh = -1.0 - np.arange(len(sites))
        matched = np.where(np.isfinite(gaps), place[found % len(place)], fresh)
        targets = []
        start = 0
        for number, stream in enumerate(streams):
            output, own = stream.output, stream.rows.design[placed]
            is_noisy = output.is_observed and stream.posterior.model.likelihood.is_additive
            site = np.where(np.isin(matched, place[response == number]), fresh, matched)
            design = np.zeros((len(sites), len(coupling.units)))
            design[:, start : (start := start + own.shape[1])] = np.nan_to_num(own)
            errors = np.zeros(len(sites))
            for part in cut(np.flatnonzero(stream.rows.usable[placed]), _ROWS_AT_ONCE):
                extra = stream.request.input_variance(stream.request.take(placed[part]))
                errors[part] = 0.0 if extra is None else extra / coupling.scales[number] ** 2
            own_sites = tagged(sites, number, site, np.full(len(sites), float(is_noisy)))
            targets.append(_Targets(own_sites, errors, output.has_trend * design / coupling.units))
        return targets

    def _borrowed(
        self, number: int, stream: Stream, index: np.ndarray, targets: _Targets
    ) -> Float[np.ndarray, "rows 3"]:
        """As `RowTerms` has it."""
        coupling = self.coupling
        own = self._pools[number].nearest(targets.sites)
        others = {k: pool for k, pool in self._pools.items() if k != number}
        every = with_other_responses(own, targets.sites, coupling.sites, others, _OTHER_NEIGHBORS)

        def moments(near: np.ndarray, change: np.ndarray, factor: np.ndarray) -> np.ndarray:
            weights, variance = cokrige(
                coupling.model, coupling.sites, coupling.errors, near, *targets[:2]
            )
            left = targets.design - weights @ coupling.design
            mean = weights @ coupling.values + left @ change
            return np.stack([mean, variance + ((left @ factor) ** 2).sum(1)])

        # The response's own fit has its coefficients already, so alone they do not change.
        alone = moments(own, 0 * coupling.coefficients, coupling.own_factor)
        together = moments(every, coupling.coefficients, coupling.factor)
        trend = np.zeros(len(index))
        if stream.output.has_trend:
            beta = stream.posterior.coefficients.mean(0, keepdims=True)
            trend = trend_of(stream.request.take(index), beta)[:, 0]
        means = trend + coupling.scales[number] * np.stack([alone[0], together[0]])
        return np.column_stack([*means, np.clip(together[1] / alone[1], 1e-12, 1.0)])

    def _drawer(
        self, streams: list[Stream], targets: list[_Targets], placed: np.ndarray, sequential: bool
    ) -> Callable:
        """Cokriging's errors are drawn, and moved by rank onto each row's own distribution."""
        order = order_of(targets[0].sites, "maximin") if len(placed) else placed
        errors = self._errors(targets, order, sequential)
        ends = [
            stream.output.before_warp()
            if stream.posterior.model.likelihood.is_additive
            else stream.output.before_likelihood()
            for stream in streams
        ]
        quantiles = [signal_quantiles(*each) for each in zip(streams, ends, strict=True)]

        def draw(size: int, seed: Seed, tick: Callable[[float], None]) -> np.ndarray:
            rng = np.random.default_rng(derive(seed, 0))
            count = len(streams[0].match)
            # A row without a site in the first response's space is drawn by itself.
            found = rng.standard_normal((len(streams), count, size))
            found[:, placed[order]] = errors(found[:, placed], rng)
            result = np.full((size, count, len(streams)), np.nan)
            for number, stream in enumerate(streams):
                output, total = stream.output, stream.posterior.num_draws
                ensemble = stream.ensemble(np.resize(rng.permutation(total), size))
                for index in cut(np.flatnonzero(stream.rows.usable), 4 * TILE // size):
                    rows = pad(index, 4 * TILE // size)
                    terms = stream.request.terms_at(rows)
                    values = onto(
                        found[number, rows], quantiles[number][:, rows], rng.random(len(rows))
                    )
                    if not stream.posterior.model.likelihood.is_additive:
                        own = derive(derive(seed, 1 + number), int(index[0]))
                        given = stream.options.placement.split((values, terms.trials))
                        values = np.asarray(output.observed(ensemble, *given, own))
                    result[:, index, number] = output.values(values, terms)[: len(index)].T
                tick(1 / len(streams))
            return result

        return draw

    def _errors(
        self, targets: list[_Targets], order: np.ndarray, sequential: bool
    ) -> Callable[[np.ndarray, np.random.Generator], np.ndarray]:
        """Takes standard normals to them. New sites follow the known, one response at a time."""
        coupling, count = self.coupling, len(order)
        if not count:
            return lambda noise, _: noise
        old = len(coupling.sites)
        parts = [each.sites.take(order) for each in targets]
        sites = functools.reduce(Sites.followed_by, parts, coupling.sites)
        extra = np.concatenate([coupling.errors, *(each.errors[order] for each in targets)])
        pools = dict(self._pools)
        found = []
        for number, new in enumerate(parts):
            index = old + number * count + np.arange(count)
            others = {k: pool for k, pool in pools.items() if k != number}
            if sequential:
                pools[number] = Pool(self._lead, sites, number, _OWN_NEIGHBORS)
            own = pools[number].predecessors(index) if sequential else pools[number].nearest(new)
            near = with_other_responses(own, new, sites, others, _OTHER_NEIGHBORS)
            if not sequential:  # Only the responses of one row are then drawn together.
                earlier = index[:, None] - count * np.arange(1, number + 1)
                near = np.hstack([near, widened(earlier, len(parts) - 1)])
            found.append(near)
        neighbors = np.vstack(found)
        new = sites.take(slice(old, None))
        weights, variance = cokrige(coupling.model, sites, extra, neighbors, new, extra[old:])
        design = np.vstack([coupling.design, *(each.design[order] for each in targets)])
        loadings = (design[old:] - weights @ design) @ coupling.factor
        matrix = sparse.csr_array(sparse.eye_array(len(new)) - weights[:, old:])
        triangular = Triangular(matrix, levels(neighbors, old))

        def errors(noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            innovations = np.sqrt(variance)[:, None] * noise.reshape(len(new), -1)
            innovations += loadings @ rng.standard_normal((loadings.shape[1], noise.shape[2]))
            return triangular.solve(innovations).reshape(noise.shape)

        return errors
