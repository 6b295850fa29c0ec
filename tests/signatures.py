"""The public call signatures, as text. `python -m tests.signatures` prints today's."""

import importlib
import inspect
import json

MODULES = ["", ".distributions", ".metrics", ".plot", ".sklearn", ".testing", ".zoo"]
RETURNED = {"Fit", "Prediction", "ConditionalLaw", "Areas", "JointFit", "JointPrediction"}
RETURNED |= {"Target", "Effect", "Calibration", "Row", "Table", "ClassPrediction"}


def parameters(function):
    """As in source: `name`, `name=default`, and `*` before each keyword-only one."""
    found = []
    for p in inspect.signature(function).parameters.values():
        prefix = {p.KEYWORD_ONLY: "*", p.VAR_KEYWORD: "**", p.VAR_POSITIONAL: "..."}.get(p.kind, "")
        found.append(prefix + p.name + ("" if p.default is p.empty else f"={p.default!r}"))
    return [name for name in found if name != "self"]


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("nnngp")]
    names = {name for base in ours for name in vars(base)}
    names |= set(getattr(kind, "__dataclass_fields__", ()))
    built = kind.__name__ not in RETURNED and not issubclass(kind, Exception)
    for name in sorted(names | {"__init__"}):
        if name[0] != "_" or name == "__call__" or (name == "__init__" and built):
            value = inspect.getattr_static(kind, name, None)
            value = getattr(value, "method", value)
            yield name, parameters(value) if inspect.isfunction(value) else None
    yield "<abstract>", sorted(getattr(kind, "__abstractmethods__", ()))


def signatures():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"nnngp{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                found |= {f"{path}.{member}": given for member, given in members(value)}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in signatures().items())
    print("{\n" + ",\n".join(lines) + "\n}")
