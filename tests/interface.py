"""The public names, and their signatures in a form that can be stored."""

import inspect

import optixde as ox


def exported():
    found = {}
    for name in ox.__all__:
        value = getattr(ox, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{each}": getattr(value, each) for each in value.__all__}
        else:
            found[name] = value
    return found


def parameters(function):
    """Each as its name, its kind, and its default if it has one."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]
