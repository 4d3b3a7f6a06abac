"""Prints the public signatures of the arviz_cv that is imported, as a release records them.

usage: python tests/saved/signatures.py > tests/saved/signatures-COMMIT.json
"""

import inspect
import json

import arviz_cv as azcv


def public():
    """Each function, class and own public method, by its dotted name."""
    found = {name: getattr(azcv, name) for name in azcv.__all__ if name != "bounds"}
    for name, each in vars(azcv.bounds).items():
        own = getattr(each, "__module__", None) == azcv.bounds.__name__
        if name in getattr(azcv.bounds, "__all__", [name] * own) and name[0] != "_":
            found[f"bounds.{name}"] = each
    return found | {"Basis.columns": azcv.Basis.columns}


def described(thing):
    """The name, kind and default of each parameter. An exception has none."""
    if isinstance(thing, type) and (issubclass(thing, Exception) or thing is azcv.Basis):
        return []
    function = thing.__init__ if isinstance(thing, type) else thing
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


if __name__ == "__main__":
    rows = (f" {json.dumps(k)}: {json.dumps(described(v))}" for k, v in public().items())
    print("{\n" + ",\n".join(rows) + "\n}")
