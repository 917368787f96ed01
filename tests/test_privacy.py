"""No module reads the private names of another package. A package is a folder or a module directly in fastrwa/."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1] / "fastrwa"
# NamedTuple's methods are public, whatever they look like.
PUBLIC = {"_replace", "_fields", "_asdict", "_make"}
ATTRIBUTE_FUNCTIONS = {"getattr", "hasattr", "setattr", "delattr"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PUBLIC


def is_own(node):
    """Whether an expression is self, cls or super()."""
    node = node.func if isinstance(node, ast.Call) else node
    return isinstance(node, ast.Name) and node.id in ("self", "cls", "super")


def defined(nodes):
    """The names of functions, classes, variables and fields, and the attributes that a class sets on itself."""
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node.value):
            yield node.attr


def attributes(nodes):
    """(line, name, whether it is the class's own) of each attribute that is used, also through getattr."""
    for node in nodes:
        if isinstance(node, ast.Attribute):
            yield node.lineno, node.attr, is_own(node.value)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ATTRIBUTE_FUNCTIONS:
            if isinstance(node.args[1], ast.Constant):
                yield node.lineno, node.args[1].value, is_own(node.args[0])


def offences(sources):
    """sources: {path within fastrwa/: text}. An attribute belongs to the modules that define one of its name.

    Names recur, so that of another object must be defined in the reader's own folder, and not just in its package.
    """
    trees = {path: list(ast.walk(ast.parse(text))) for path, text in sources.items()}
    owners, found = defaultdict(set), []
    for path, nodes in trees.items():
        for name in filter(is_private, defined(nodes)):
            owners[name].update(package_and_folder(path))
    for path, nodes in trees.items():
        package, folder = package_and_folder(path)
        for line, name, own in attributes(nodes):
            if is_private(name) and owners[name] and (package if own else folder) not in owners[name]:
                found.append(f"{path}:{line} reads {name}")
        for node in nodes:
            parts = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else []
            if parts[:1] == ["fastrwa"] and parts[1:2] != [package]:
                found += [f"{path}:{node.lineno} imports {each.name}" for each in node.names if is_private(each.name)]
    return found


def package_and_folder(path):
    return path.removesuffix(".py").partition("/")[0], f"{path.rpartition('/')[0] or path}/"


def test_no_module_reads_another_packages_private_names():
    sources = {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py")}
    assert not (found := offences(sources)), "\n".join(found)


def test_the_check_sees_attributes_and_imports():
    sources = {
        "exact/solver.py": "class Solver:\n    def __init__(self):\n        self._engine = 1",
        "exact/profile.py": "solver._engine",
        "plot/axes.py": "from fastrwa.exact.solver import _BYTES\nsolver._engine\ngetattr(solver, '_engine')",
    }
    assert sorted(offences(sources)) == [
        "plot/axes.py:1 imports _BYTES",
        "plot/axes.py:2 reads _engine",
        "plot/axes.py:3 reads _engine",
    ]
