"""What a program can depend on: each module's names, their parameters, and the commands' flags.

`python surface.py > FILE` records the installed otmap. Do that once for a release, never again.
"""

import ast
import inspect
import json
from importlib import import_module
from operator import attrgetter
from pathlib import Path


def parameters(function):
    """Each as `name`, `name=default`, with `*` before those that only a keyword can give."""
    found = []
    for p in inspect.signature(function).parameters.values():
        stars = {p.VAR_POSITIONAL: "...", p.VAR_KEYWORD: "**", p.KEYWORD_ONLY: "*"}.get(p.kind, "")
        plain = isinstance(p.default, int | float | str | None)
        default = "" if p.default is p.empty else f"={p.default!r}" if plain else "=?"
        found.append(stars + p.name + default)
    return found


def accepts(now, then):
    """Whether every call that fitted the old parameters fits the new, and means the same."""
    by_place = [each for each in then if each[0] not in "*."]
    names = {each.lstrip("*").partition("=")[0] for each in then}
    added = [each for each in now if each.lstrip("*").partition("=")[0] not in names]
    return (
        all(
            new == old or new.startswith(f"{old}=") for new, old in zip(now, by_place, strict=False)
        )
        and all(any(new == old or new.startswith(f"{old}=") for new in now) for old in then)
        and all("=" in each or each.startswith(("**", "...")) for each in added)
    )


def broken_names(surface):
    broken = []
    for module, names in surface.items():
        for name, then in names.items():
            value = attrgetter(name)(import_module(module))
            if then is not None and not accepts(parameters(value), then):
                broken.append(f"{module}.{name}")
    return broken


def defined_names(module):
    names = list(getattr(module, "__all__", ()))
    for node in ast.parse(Path(module.__file__).read_text("utf-8")).body:
        targets = getattr(node, "targets", [getattr(node, "target", None)])
        names += [getattr(node, "name", ""), *(getattr(target, "id", "") for target in targets)]
    return sorted({name for name in names if name and not name.startswith("_")})


def module_surface(module):
    surface = {}
    for name in defined_names(module):
        value = getattr(module, name)
        surface[name] = parameters(value) if inspect.isfunction(value) else None
        if inspect.isclass(value) and value.__module__ == module.__name__:
            for key, member in vars(value).items():
                if key in ("__init__", "__call__") or not key.startswith("_"):
                    member = getattr(value, key)
                    known = inspect.isfunction(member) or inspect.ismethod(member)
                    surface[f"{name}.{key}"] = parameters(member) if known else None
    return surface


def flags():
    import typer.main

    from otmap.cli import build_app

    commands = typer.main.get_command(build_app()).commands
    return {
        name: [word for p in command.params for word in (*p.opts, *p.secondary_opts)]
        for name, command in commands.items()
    }


def components():
    from otmap.registry import catalog

    return {
        f"{c.kind} {c.name}": list(c.load().option_parameters()) for c in catalog().components()
    }


def modules():
    for package in map(import_module, ("otmap", "otmap_plugins")):
        root = Path(package.__file__).parent
        for path in sorted(root.rglob("*.py")):
            name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
            if "._" not in (name := name.removesuffix(".__init__")):
                yield name


if __name__ == "__main__":
    surface = {name: module_surface(import_module(name)) for name in modules()}
    entries = {**surface, "flags": flags(), "components": components()}
    print(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
    )
