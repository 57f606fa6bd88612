"""Following imports through source files, without running them."""

import ast
import functools
import hashlib
import importlib.util
import site
import sys
import sysconfig
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from pathlib import Path

_INSTALLED = [
    Path(place).resolve()
    for place in (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
]
_PARSING = threading.Lock()  # Python 3.11 cannot parse on two of a Dask worker's threads at once
# Tables of names, and the harness around the fits: they change often and move no number.
_BYSTANDERS = ("firmlab.catalog", "firmlab.cli", "firmlab.reporting", "firmlab.montecarlo")


@dataclass
class Reach:
    """Everything that some modules import, directly or not."""

    files: dict[str, tuple[str, bytes]] = field(default_factory=dict)  # firmlab's and the user's
    packages: set[str] = field(default_factory=set)  # installed ones, known by their versions


def reach(names: Iterable[str]) -> Reach:
    found, waiting, seen = Reach(), list(names), {"", "__main__"}
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in seen or name.startswith(_BYSTANDERS):
            continue
        seen.add(name)
        path = source_file(top)
        if path is None or (top != "firmlab" and _is_installed(path)):
            if path is not None and top not in sys.stdlib_module_names:
                found.packages.add(top)
            continue
        path = source_file(name)
        if path is None or path.suffix != ".py":
            continue
        is_package = path.name == "__init__.py"
        if top == "firmlab" and is_package:
            continue
        text = path.read_bytes() if path.exists() else b""  # a namespace package has no file
        found.files[name] = (str(path), text)
        parent = name.rpartition(".")[0]
        waiting += [parent, *_imports(text, name if is_package else parent)]
    return found


def source_file(name: str) -> Path | None:
    """The file that `import name` runs."""
    parent = name.rpartition(".")[0]
    try:
        if name in sys.modules:
            held = vars(sys.modules[name])
            file, places = held.get("__file__"), held.get("__path__")
        else:
            above = source_file(parent) if parent else None
            if parent and (above is None or above.name != "__init__.py"):
                return None
            spec = (
                PathFinder.find_spec(name, [str(above.parent)])
                if above
                else importlib.util.find_spec(name)
            )
            if spec is None:
                return None
            file, places = spec.has_location and spec.origin, spec.submodule_search_locations
        return Path(file) if file else next((Path(p, "__init__.py") for p in places or ()), None)
    except (ImportError, KeyError, TypeError, ValueError):
        return None


@functools.cache
def text_digest(text: bytes) -> str:
    """A digest that comments, docstrings and layout do not move."""
    tree = _parsed(text)
    for node in ast.walk(tree) if tree else ():
        holds_docstring = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if holds_docstring and ast.get_docstring(node) is not None:  # type: ignore[arg-type]
            del node.body[0]  # type: ignore[attr-defined]
    return hashlib.sha256(ast.dump(tree).encode() if tree else text).hexdigest()[:16]


def imported_names(module: str, attributes: Iterable[str]) -> Iterator[str]:
    """The modules that `from module import attributes` may bring in."""
    yield module
    for attribute in attributes:
        yield f"{module}.{attribute}"
        if module in ("firmlab.models", "firmlab.estimators"):  # their exports are lazy
            exported = getattr(importlib.import_module(module), attribute, None)
            yield getattr(exported, "__module__", module)


@functools.cache
def _imports(text: bytes, package: str) -> list[str]:
    names: list[str] = []
    waiting: list[ast.AST] = [tree] if (tree := _parsed(text)) else []
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package.rsplit(".", node.level - 1)[0] if node.level else ""
            module = ".".join(part for part in (base, node.module) if part)
            names += imported_names(module, (alias.name for alias in node.names))
        elif isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
            waiting += node.orelse
        elif not isinstance(node, ast.expr):
            waiting += ast.iter_child_nodes(node)
    return names


def _parsed(text: bytes) -> ast.Module | None:
    try:
        with _PARSING:
            return ast.parse(text)
    except (SyntaxError, ValueError):  # the fit that imports it will say so
        return None


def _is_installed(path: Path) -> bool:
    named = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(named) or any(path.resolve().is_relative_to(place) for place in _INSTALLED)
