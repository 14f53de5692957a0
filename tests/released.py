"""The public surface as data. `python tests/released.py` records it for a release.

`samples/released.jsonl` has a line for each name: null, or its parameters in order, each as
`[name, kind, default]`. A command's parameters are its arguments and flags.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

import typer

import fgnav
from fgnav.cli import _app

RECORD = Path(__file__).parent / "samples" / "released.jsonl"
REQUIRED = "required"


def recorded():
    return dict(json.loads(line) for line in RECORD.read_text().splitlines())


def surface():
    found = dict(_command("fgnav", typer.main.get_command(_app)))
    for package in pkgutil.iter_modules(fgnav.__path__):
        if not package.name.startswith("_"):
            module = importlib.import_module(f"fgnav.{package.name}")
            for name in module.__all__:
                found.update(_object(f"{module.__name__}.{name}", getattr(module, name)))
    return found


def breaks(before, now):
    """How a call that fitted the parameters `before` could fail with those of `now`."""
    if before is None or now is None:
        return [] if before is None else ["it can no longer be called"]
    problems, by_name = (
        [],
        {name: (i, kind, default) for i, (name, kind, default) in enumerate(now)},
    )
    for index, (name, kind, default) in enumerate(before):
        if name not in by_name:
            problems.append(f"{name} is gone")
            continue
        new_index, new_kind, new_default = by_name[name]
        if new_kind != kind or (kind.startswith("POSITIONAL") and new_index != index):
            problems.append(f"{name} is passed in another way")
        if default not in (REQUIRED, new_default):
            problems.append(f"the default of {name} was {default}, and is {new_default}")
    known = {name for name, _, _ in before}
    return problems + [
        f"{name} is new and has no default"
        for name, kind, default in now
        if name not in known and default == REQUIRED and not kind.startswith("VAR")
    ]


def _object(path, thing):
    if not inspect.isclass(thing):
        yield path, _parameters(thing)
        return
    yield path, _parameters(thing.__init__)
    ours = [base for base in thing.__mro__ if base.__module__.startswith("fgnav")]
    members = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(thing):
        members |= {field.name for field in dataclasses.fields(thing)}
    for base in ours:  # attributes that a constructor sets
        if inspect.isfunction(init := vars(base).get("__init__")) and not hasattr(
            base, "__dataclass_fields__"
        ):
            members |= set(re.findall(r"self\.(\w+)(?=[\w.,\s]*(?::[^=\n]+)? = )", _source(init)))
    for name in sorted(members):
        if not name.startswith("_") or name in ("__call__", "__contains__", "__iter__", "__len__"):
            yield f"{path}.{name}", _parameters(getattr(thing, name, None))


def _source(function):
    try:
        return inspect.getsource(function)
    except OSError:  # generated, as for a protocol
        return ""


def _parameters(function):
    if not inspect.isfunction(function) and not inspect.ismethod(function):
        return None
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else _shown(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def _shown(default):
    return re.sub(r" at 0x\w+", "", repr(default))


def _command(path, command):
    rows = []
    for p in sorted(command.params, key=lambda p: p.param_type_name != "argument"):
        default = REQUIRED if p.required else _shown(p.default)
        if p.param_type_name == "argument":
            rows.append([f"argument {len(rows) + 1}", f"POSITIONAL, {p.nargs}", default])
        else:
            kind = "flag" if p.is_flag else f"values: {p.nargs}"
            rows += [[flag, kind, default] for flag in (*p.opts, *p.secondary_opts)]
    yield path, rows
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{path} {name}", inner)


def all_breaks(before, now):
    return [
        f"{name}: {problem}"
        for name, parameters in before.items()
        for problem in (breaks(parameters, now[name]) if name in now else ["it is gone"])
    ]


if __name__ == "__main__":
    current = surface()
    if RECORD.exists() and (broken := all_breaks(recorded(), current)):
        sys.exit("\n".join(broken))
    RECORD.write_text("".join(json.dumps(entry) + "\n" for entry in sorted(current.items())))
