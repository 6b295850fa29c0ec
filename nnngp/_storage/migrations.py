"""Older formats, rewritten as the current one."""

from typing import Any

import numpy as np

from .._inputs.dates import NUMBERS

# Format 1 named our classes as the code then did. Its fields keep their names.
_FORMAT_1 = dict(
    pair.split("=")
    for pair in [
        "nnngp.Schema=data/schema",
        "nnngp.Design=data/design",
        "nnngp.Graph=data/graph",
        "nnngp.Posterior=fit/posterior",
        "nnngp.Report=fit/report",
        "nnngp.Model=model/model",
        "nnngp.Parameter=model/parameter",
        "nnngp.Exponential=kernel/exponential",
        "nnngp.Matern32=kernel/matern32",
        "nnngp.Matern52=kernel/matern52",
        "nnngp.Sum=kernel/sum",
        "nnngp.SquaredExponential=kernel/squared_exponential",
        "nnngp.Gaussian=conditional/gaussian",
        "nnngp.StudentT=conditional/student_t",
        "nnngp.SkewNormal=conditional/skew_normal",
        "nnngp.NeighborMixture=conditional/neighbor_mixture",
        "nnngp.LinearMean=mean/linear",
        "nnngp.GPResidualMean=mean/gp_residual",
        "nnngp.NetworkMean=mean/network",
        "nnngp.KrigingVariance=variance/kriging",
        "nnngp.RoughnessVariance=variance/roughness",
        "nnngp.NetworkVariance=variance/network",
        "nnngp.FIC=low_rank/fic",
        "nnngp.Nystrom=low_rank/nystrom",
        "nnngp.Exact=low_rank/exact",
        "nnngp.GaussianNoise=likelihood/gaussian",
        "nnngp.Bernoulli=likelihood/bernoulli",
        "nnngp.Binomial=likelihood/binomial",
        "nnngp.Poisson=likelihood/poisson",
        "nnngp.Euclidean=space/euclidean",
        "nnngp.Anisotropic=space/anisotropic",
        "nnngp.LonLat=space/lon_lat",
        "nnngp.GraphNetwork=network/graph",
        "equinox.Linear=network/linear",
        "equinox.MLP=network/mlp",
        "equinox.identity=activation/none",
    ]
)


def migrate(version: int, content: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The content in the current format. It may add to `arrays`.

    Formats 3 and 4 only added fields, which take the values in `names.LATER`.
    """
    return _from_format_1(content, arrays) if version == 1 else content


def _from_format_1(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    match node:
        case {"tuple": items}:
            return {"tuple": [_from_format_1(item, arrays) for item in items]}
        case {"list": items}:
            return {"list": [_from_format_1(item, arrays) for item in items]}
        case {"dict": items}:
            return {"dict": {key: _from_format_1(item, arrays) for key, item in items.items()}}
        case {"function": name}:
            return {"function": _FORMAT_1.get(name, name.replace("jax.nn.", "activation/"))}
        case {"class": name, "fields": old}:
            name = _FORMAT_1.get(name, name)
            fields = {key: _from_format_1(item, arrays) for key, item in old.items()}
            return {"class": name, "fields": _with_new_fields(name, fields, arrays)}
    return node


def _with_new_fields(
    name: str, fields: dict[str, Any], arrays: dict[str, np.ndarray]
) -> dict[str, Any]:
    """Each value is the one under which the fit predicts what it predicted."""

    def array(value: Any) -> dict[str, str]:
        arrays[key := f"migrated{len(arrays)}"] = np.asarray(value)
        return {"array": key}

    match name:
        case "data/schema":
            fields["kinds"] = {"tuple": [NUMBERS] * min(fields.pop("dimension"), 2**16)}
            return fields | {"crs": None, "given": {"tuple": []}}
        case "data/graph":
            size = len(arrays[fields["points"]["array"]])
            return fields | {"covariates": array(np.zeros((size, 0)))}
        case "fit/posterior":
            return fields | {
                "errors": None,
                "mean": None,
                "regression": None,
                "knots": None,
                "refined": False,
            }
        case "model/model":
            return fields | {
                "warp": None,
                "local": None,
                "neighbors": "nearest",
                "space_chosen": True,
            }
        case "mean/gp_residual":  # Among draws that vary, a held value is `None`.
            held = fields["tau_length"]
            endless = held["fields"]["value"] and array(np.finfo(np.float32).max.astype(float))
            return fields | {
                "reach": held | {"fields": held["fields"] | {"value": endless}},
                "relevance": None,
            }
    return fields
