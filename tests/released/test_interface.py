"""A program or a job that was written for a release keeps working: its names, arguments, flags and keys all stay."""

import functools
import inspect
import sys
from pathlib import Path

import typer

import fastrwa
from fastrwa.cli import app
from fastrwa.jobs.schema import Section

LINES = [line for path in sorted(Path(__file__).parent.glob("*.txt")) for line in path.read_text("utf-8").splitlines()]
# Their default is None, which for poles and tracks still means the energy, or on a map the axis that the map has.
NEW_DEFAULTS = {f"fastrwa.plot.{name}: axis" for name in ("bands", "overlay", "poles")}


def released(kind):
    found = [line.partition(" ")[2] for line in LINES if line.startswith(f"{kind} ")]
    assert found
    return found


@functools.cache
def classes():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("fastrwa")]
    values = (value for module in modules for value in vars(module).values() if inspect.isclass(value))
    return {value for value in values if value.__module__.startswith("fastrwa")}


def find(name):
    """A result's class is known by its name alone, since its module may move."""
    first, *rest = name.split(".")
    outside_kernels = (kind for kind in classes() if "kernels" not in kind.__module__)
    (start,) = [fastrwa] if first == "fastrwa" else (kind for kind in outside_kernels if kind.__name__ == first)
    return functools.reduce(getattr, rest, start)


def broken_arguments(call):
    """Those that are gone, have moved or have another default, and new ones that have no default."""
    name, _, arguments = call.partition("(")
    old = inspect.signature(eval(f"lambda {arguments[:-1]}: None")).parameters
    function = find(name)
    now = inspect.signature(getattr(function, "py_func", function)).parameters
    new = {key: parameter for key, parameter in now.items() if key != "self"}
    positional = [key for key, parameter in new.items() if parameter.kind == parameter.POSITIONAL_OR_KEYWORD]
    for position, (key, was) in enumerate(old.items()):
        if key not in new or was.default not in (was.empty, new[key].default):
            yield f"{name}: {key}"
        elif was.kind == was.POSITIONAL_OR_KEYWORD and positional[position : position + 1] != [key]:
            yield f"{name}: the position of {key}"
    for key, added in new.items():
        if added.default is added.empty and added.kind not in (added.VAR_KEYWORD, added.VAR_POSITIONAL):
            if key not in old:
                yield f"{name}: {key} is required"


def test_every_released_call_takes_its_arguments():
    assert not [fault for call in released("call") for fault in set(broken_arguments(call)) - NEW_DEFAULTS]


def test_every_released_name_is_there():
    missing = []
    for owner, *names in map(str.split, released("names")):
        found = find(owner)
        fields = {name for base in getattr(found, "__mro__", ()) for name in inspect.get_annotations(base)}
        missing += [f"{owner}.{name}" for name in names if name not in fields and not hasattr(found, name)]
    assert not missing


def test_every_released_flag_key_and_c_name_is_there():
    commands = typer.main.get_command(app).commands
    for command, *flags in map(str.split, released("command")):
        assert set(flags) <= {flag for each in commands[command].params for flag in each.opts + each.secondary_opts}
    tables = [set(kind.model_fields) for kind in classes() if issubclass(kind, Section)]
    assert not [keys for keys in released("keys") if not any(set(keys.split()) <= table for table in tables)]
    header = (Path(fastrwa.embed.include_folder()) / "fastrwa.h").read_text(encoding="utf-8")
    assert not [name for line in released("header") for name in line.split() if name not in header]
