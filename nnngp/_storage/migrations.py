"""Older formats, rewritten as the current one. Nothing else in the library knows of versions.

Each step takes a file's content from one format to the next, as the JSON that `trees.py` writes.
Every value that it adds is the one under which the fit predicts what it predicted. The one
change is to the upper tail of a warped fit whose total was wrong: see `has_right_totals`.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs.axes import default_names
from .._inputs.dates import NUMBERS
from .._parts.parameters import Parameter, constant
from .._parts.trends import LinearTrend
from .._parts.variances import NO_CEILING
from .._posterior.posterior import SMOOTHING
from .._posterior.summary import PROPAGATION
from .names import CLASSES

Arrays = dict[str, np.ndarray]
Fields = dict[str, Any]

# Format 1 named our classes as the code then did. Its fields keep their names.
_FORMAT_1 = {
    "nnngp.Schema": "data/schema",
    "nnngp.Design": "data/design",
    "nnngp.Graph": "data/graph",
    "nnngp.Posterior": "fit/posterior",
    "nnngp.Report": "fit/report",
    "nnngp.Model": "model/model",
    "nnngp.Parameter": "model/parameter",
    "nnngp.Exponential": "kernel/exponential",
    "nnngp.Matern32": "kernel/matern32",
    "nnngp.Matern52": "kernel/matern52",
    "nnngp.Sum": "kernel/sum",
    "nnngp.SquaredExponential": "kernel/squared_exponential",
    "nnngp.Gaussian": "conditional/gaussian",
    "nnngp.StudentT": "conditional/student_t",
    "nnngp.SkewNormal": "conditional/skew_normal",
    "nnngp.NeighborMixture": "conditional/neighbor_mixture",
    "nnngp.LinearMean": "mean/linear",
    "nnngp.GPResidualMean": "mean/gp_residual",
    "nnngp.NetworkMean": "mean/network",
    "nnngp.KrigingVariance": "variance/kriging",
    "nnngp.RoughnessVariance": "variance/roughness",
    "nnngp.NetworkVariance": "variance/network",
    "nnngp.FIC": "low_rank/fic",
    "nnngp.Nystrom": "low_rank/nystrom",
    "nnngp.Exact": "low_rank/exact",
    "nnngp.GaussianNoise": "likelihood/gaussian",
    "nnngp.Bernoulli": "likelihood/bernoulli",
    "nnngp.Binomial": "likelihood/binomial",
    "nnngp.Poisson": "likelihood/poisson",
    "nnngp.Euclidean": "space/euclidean",
    "nnngp.Anisotropic": "space/anisotropic",
    "nnngp.LonLat": "space/lon_lat",
    "nnngp.GraphNetwork": "network/graph",
    "equinox.Linear": "network/linear",
    "equinox.MLP": "network/mlp",
    "equinox.identity": "activation/none",
}


_ADDED_IN_3: dict[str, Fields] = {
    "data/schema": {"names": None},
    "data/design": {"linear": None, "dropped": ()},
    "fit/posterior": {"imputer": None, "labels": (), "pseudo": None},
    "fit/report": {"parameter_covariance": None, "bound": None, "notes": (), "has_density": True},
    "model/model": {"trend": LinearTrend(), "kernel_columns": {"tuple": []}},
}
_ADDED_IN_4: dict[str, Fields] = {
    "data/schema": {"classes": None, "realizations": None},
    "data/design": {"kinds": None},
    "data/table": {"support": None, "realization": None},
    "fit/posterior": {"tail": None, "excess": None, "trends": None, "climate": None},
    "fit/report": {"statistics": None, "history": None, "bound_error": None},
    "model/model": {"climatology": False, "supports": None},
}
# In format 4, a site's point ended with these numbers, as if they were columns of the kernel.
_NUMBERS_OF_SITES = {"<support>": "polygon", "<realization>": "realization"}


def migrate(version: int, content: Any, arrays: Arrays) -> Any:
    """The content in the current format. It may add to `arrays`."""
    for step in (_to_2, _to_3, _to_4, _to_5, _to_6)[version - 1 :]:
        content = step(content, arrays)
    # Equinox's layers are saved as it declares them, and its later releases added this field.
    has_scan = "scan" in CLASSES["network/mlp"].fields
    return _with_added(content, {"network/mlp": {"scan": False}} if has_scan else {})


def has_right_totals(version: int) -> bool:
    """Whether its warped fits were corrected. That takes predictions, so the caller must do it."""
    return version >= 4


def _to_2(content: Any, arrays: Arrays) -> Any:
    def change(name: str, fields: Fields) -> Fields:
        match name:
            case "data/schema":
                fields["kinds"] = {"tuple": [NUMBERS] * min(fields.pop("dimension"), 2**16)}
                return fields | {"crs": None, "given": ()}
            case "data/graph":
                size = len(arrays[fields["points"]["array"]])
                return fields | {"covariates": _stored(np.zeros((size, 0)), arrays)}
            case "fit/posterior":
                absent = dict.fromkeys(("errors", "mean", "regression", "knots"))
                return fields | absent | {"refined": False}
            case "model/model":
                absent = dict.fromkeys(("warp", "local"))
                return fields | absent | {"neighbors": "nearest", "space_chosen": True}
            case "mean/gp_residual":
                endless = _stored(float(np.finfo(np.float32).max), arrays)
                return fields | {
                    "reach": _held_like(fields["tau_length"], endless),
                    "relevance": None,
                }
        return fields

    def rename(name: str) -> str:
        return _FORMAT_1.get(name, name.replace("jax.nn.", "activation/"))

    return _changed(content, change, rename)


def _to_3(content: Any, arrays: Arrays) -> Any:
    for items in _fits(content):
        items.append(None)  # The training rows.
    return _with_added(content, _ADDED_IN_3)


def _to_4(content: Any, arrays: Arrays) -> Any:
    return _with_added(content, _ADDED_IN_4)


def _to_5(content: Any, arrays: Arrays) -> Any:
    for items in _fits(content):
        parts = {item["class"]: item["fields"] for item in items if _is_module(item)}
        posterior, report, rows = (
            parts["fit/posterior"],
            parts["fit/report"],
            parts.get("data/rows"),
        )
        model = posterior["model"]["fields"]
        supports = model["supports"] and arrays[model["supports"]["fields"]["value"]["array"]]
        _gather_sites(posterior, model["kernel_columns"]["tuple"], supports, arrays)
        if rows is not None:
            rows["nodes"] = None
            if supports is not None:
                polygon = arrays[rows["table"]["fields"]["support"]["array"]]
                rows["nodes"] = _stored(supports[polygon.astype(int)], arrays)
            # A variational fit of kriging that kept no bound had taken no steps.
            is_plain = report["bound"] is None and _is_kriging(model["conditional"])
            if is_plain and report["method"] == "variational inference":
                report["method"] = PROPAGATION
        is_additive = model["likelihood"]["class"] in ("likelihood/gaussian", "likelihood/direct")
        is_smoothed = posterior.pop("refined") and (model["warp"] is not None or not is_additive)
        posterior["smoothing"] = SMOOTHING if is_smoothed else 0.0

    def change(name: str, fields: Fields) -> Fields:
        match name:
            case "data/schema":
                names = default_names(fields["kinds"]["tuple"], fields["crs"] is not None)
                return fields | {"names": fields["names"] or fields["axes"] or names}
            case "data/design":
                unknown = (None,) * len(fields["columns"]["tuple"])
                return fields | {"kinds": fields["kinds"] or unknown}
            case "fit/report":
                empty = {"parameter_covariance": np.zeros((0, 0)), "statistics": {}, "history": {}}
                return fields | {key: value for key, value in empty.items() if fields[key] is None}
            case "model/model":
                del fields["kernel_columns"], fields["supports"]
            case "warp/box_cox":
                unit = fields["unit"]
                fields["anchor"] = unit | {
                    "fields": unit["fields"] | {"value": fields["shift"]["fields"]["value"]}
                }
                if fields.pop("is_rescaled", False):  # Not all files of format 4 have it.
                    fields["anchor"] = _held_like(unit, _stored(0.0, arrays))
        return fields

    return _changed(content, change)


_NEW_IN_6: dict[str, Fields] = {
    "data/rows": {"weight": None},
    "data/schema": {"grades": None},
    "likelihood/gaussian": {"by": None, "kinds": {"tuple": []}},
    "fit/report": {"effective_parameters": 0.0},
}


def _to_6(content: Any, arrays: Arrays) -> Any:
    def change(name: str, fields: Fields) -> Fields:
        fields = _NEW_IN_6.get(name, {}) | fields
        if name in ("data/sites", "data/rows") and fields["nodes"] is not None:
            unblurred = np.insert(arrays[fields["nodes"]["array"]], -1, 0.0, axis=2)
            return fields | {"nodes": _stored(unblurred, arrays)}
        if name == "data/schema" and fields["realizations"] is not None:
            return fields | {"realizations": _with_dates(fields["realizations"])}
        if name == "fit/posterior":
            fields["surface"] = _surface(fields.pop("mean"), fields["graph"], arrays)
            fields["model"] = _with_added(fields["model"], _added_in_6(constant))
            fields["varying"] = _with_added(fields["varying"], _added_in_6(_unvaried))
        return fields

    if "dict" in content:  # Each link was a name, a fit's first three items, `measured`, its rows.
        links = _fits(content)
        fits = {link[0]: {"tuple": link[1:4] + link[5:]} for link in links}
        measured = {link[0]: link[4] for link in links}
        parts = {"fits": {"dict": fits}, "measured": {"dict": measured}}
        content = {"dict": {"responses": content["dict"]["responses"], **parts}}

    return _changed(content, change)


def _gather_sites(
    posterior: Fields, columns: list[str], supports: np.ndarray | None, arrays: Arrays
) -> None:
    """From the graph's points and origin, the posterior's metric, and the model's columns."""
    graph = posterior["graph"]["fields"]
    points, origin = (arrays[graph.pop(name)["array"]] for name in ("points", "origin"))
    metric = arrays[posterior.pop("metric")["array"]]
    names = [name for name in columns if name not in _NUMBERS_OF_SITES]
    axes = len(origin) - len(columns)
    both = axes + len(names)
    found = {
        "positions": points[:, :axes],
        "columns": points[:, axes:both],
        "origin": origin[:both],
        "metric": metric[:both, :both],
    }
    for position, name in enumerate(columns[len(names) :], both):
        found[_NUMBERS_OF_SITES[name]] = np.rint(points[:, position] + origin[position])
    if supports is not None:
        found["nodes"] = supports[found["polygon"].astype(int)]
    fields: Fields = dict.fromkeys(("realization", "polygon", "nodes"))
    fields |= {name: _stored(values, arrays) for name, values in found.items()}
    graph["sites"] = {"class": "data/sites", "fields": fields | {"names": tuple(names)}}


def _with_dates(labels: Fields) -> Fields:
    """The members of a stack in time were named by their nanoseconds."""
    if not all(re.fullmatch(r"0|-?\d{5,10}0{9}", text) for text in labels["tuple"]):
        return labels
    dates = np.array(labels["tuple"], np.int64).astype("M8[ns]").astype("M8[us]")
    return {"tuple": [str(date) for date in dates.tolist()]}


def _added_in_6(held: Callable[[Any], Parameter]) -> dict[str, Fields]:
    return {
        "conditional/student_t": {"far_df": held(2.0)},
        "variance/roughness": {"ceiling": held(NO_CEILING)},
        "conditional/learned": {"trust": held(np.ones(4))},
        "trend/smooth": {"margin": held(0.0)},
        "space/lon_lat": {"is_latitude_first": False},
        "warp/logit": {"whole": 1.0},
        "model/model": {"reasons": {"tuple": []}},
    }


def _unvaried(value: Any) -> Parameter:
    """Among the parameters that differ between draws, a constant has no value."""
    return constant()


def _surface(mean: Fields | None, graph: Fields, arrays: Arrays) -> Fields | None:
    """Only a censored fit had one, and it held only the mean at the sites."""
    if mean is None:
        return None
    sites = graph["fields"]["sites"]
    empty = {
        name: _stored(arrays[sites["fields"][name]["array"]][:0], arrays)
        for name in ("positions", "columns", "realization", "polygon", "nodes")
        if sites["fields"][name] is not None
    }
    anchors = sites | {"fields": sites["fields"] | empty}
    level = _stored(np.zeros(()), arrays)
    fields = {
        "anchors": anchors,
        "level": level,
        "mean": mean,
        "loadings": None,
        "deviations": None,
    }
    return {"class": "fit/surface", "fields": fields}


def _is_kriging(conditional: Fields) -> bool:
    parts = conditional, *conditional["fields"].values()
    names = [part["class"] for part in parts if _is_module(part)]
    return names == ["conditional/gaussian", "mean/linear", "variance/kriging"]


def _fits(content: Any) -> list[list[Any]]:
    """What is saved of each response."""
    if "tuple" in content:
        return [content["tuple"]]
    return [link["tuple"] for link in content["dict"]["links"]["list"]]


def _is_module(node: Any) -> bool:
    return isinstance(node, dict) and "class" in node


def _stored(value: np.ndarray | float, arrays: Arrays) -> Fields:
    arrays[key := f"migrated{len(arrays)}"] = np.array(value, order="C")
    return {"array": key}


def _held_like(other: Fields, value: Fields) -> Fields:
    """A parameter that is held as another is. Among the draws that vary, its value is `None`."""
    return other | {"fields": other["fields"] | {"value": other["fields"]["value"] and value}}


def _with_added(content: Any, added: dict[str, Fields]) -> Any:
    return _changed(content, lambda name, fields: added.get(name, {}) | fields)


def _changed(
    node: Any, change: Callable[[str, Fields], Fields], rename: Callable[[str], str] = str
) -> Any:
    """With the fields of every module changed, the innermost first."""

    def inside(item: Any) -> Any:
        return _changed(item, change, rename)

    match node:
        case {"tuple": items}:
            return {"tuple": list(map(inside, items))}
        case {"list": items}:
            return {"list": list(map(inside, items))}
        case {"dict": items}:
            return {"dict": {key: inside(item) for key, item in items.items()}}
        case {"function": name}:
            return {"function": rename(name)}
        case {"class": name, "fields": old}:
            fields = {key: inside(item) for key, item in old.items()}
            return {"class": rename(name), "fields": change(rename(name), fields)}
    return node
