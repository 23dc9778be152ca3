"""The rules of the package's structure that import-linter cannot state. docs/architecture.md gives the reasons."""

import ast
import pkgutil
import re
from collections import Counter, defaultdict
from importlib import import_module
from pathlib import Path
from typing import get_args

import pytest

import spdekit

ROOT = Path(spdekit.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8")) for path in sorted(ROOT.rglob("*.py"))}


def nodes(trees, *kinds):
    return [(path, node) for path, tree in trees.items() for node in ast.walk(tree) if isinstance(node, kinds)]


def underscored(name):
    return name.startswith("_") and not name.endswith("_")


def members(cls):
    """The underscored names that a class defines, in its body or on self."""
    stored = [n for n in ast.walk(cls) if isinstance(n, ast.Attribute | ast.Name) and isinstance(n.ctx, ast.Store)]
    names = {n.attr if isinstance(n, ast.Attribute) else n.id for n in stored}
    return set(filter(underscored, names | {n.name for n in cls.body if isinstance(n, ast.FunctionDef)}))


def trespasses(trees):
    """Each place where a package imports, reads or overrides an underscored name of another."""
    classes = {cls.name: (path.parts[0], cls) for path, cls in nodes(trees, ast.ClassDef)}
    defined = defaultdict(set)
    for package, cls in classes.values():
        defined[package] |= members(cls)
    for path, function in nodes(trees, ast.FunctionDef):
        defined[path.parts[0]].add(function.name)
    anywhere = set().union(*defined.values())

    def ancestors(cls):
        for name in (ast.unparse(base).rpartition(".")[2] for base in cls.bases):
            if name in classes:
                yield classes[name]
                yield from ancestors(classes[name][1])

    for path, node in nodes(trees, ast.ImportFrom, ast.Attribute, ast.Call, ast.ClassDef):
        package, foreign = path.parts[0], []
        if isinstance(node, ast.ImportFrom):
            source = (node.module or "").split(".")
            if source[0] == "spdekit" and source[1:2] != [package]:
                foreign = filter(underscored, [*source, *(alias.name for alias in node.names)])
        elif isinstance(node, ast.ClassDef):
            foreign = [n for owner, base in ancestors(node) if owner != package for n in members(node) & members(base)]
        else:  # an attribute, perhaps named by a string as in getattr
            names = [node.attr] if isinstance(node, ast.Attribute) else [getattr(a, "value", "") for a in node.args]
            names = [name for name in names if isinstance(name, str) and underscored(name)]
            foreign = [name for name in names if name in anywhere - defined[package]]
        yield from (f"{path.as_posix()}:{node.lineno} {name}" for name in foreign)


def test_no_package_uses_the_underscored_names_of_another():
    assert list(trespasses(TREES)) == []


@pytest.mark.parametrize(
    "code",
    [
        "from spdekit.low.base import _helper",
        "def read(thing): return thing._size",
        "def read(thing): return getattr(thing, '_size', 0)",
        "class Child(Base):\n def size(self): return self._size",
        "class Child(Base):\n def _hook(self): pass",
    ],
)
def test_each_kind_of_trespass_is_noticed(code):
    base = ast.parse("class Base:\n def _hook(self): self._size = 1")
    assert len(list(trespasses({Path("low/base.py"): base, Path("high/user.py"): ast.parse(code)}))) == 1
    assert not list(trespasses({Path("low/base.py"): base, Path("low/user.py"): ast.parse(code)}))


def test_no_two_classes_share_a_name():
    counts = Counter(cls.name.lstrip("_") for _, cls in nodes(TREES, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_every_module_and_folder_says_what_it_holds():
    assert [path for path, tree in TREES.items() if not ast.get_docstring(tree)] == []


def test_nothing_changes_the_warning_filters():
    """They are shared by all threads. Shapely's is_valid changes them too, so `geo.shapes` has its own."""
    changing = {"catch_warnings", "simplefilter", "filterwarnings", "is_valid"}
    assert [path for path, node in nodes(TREES, ast.Attribute) if node.attr in changing] == []


def test_every_name_in_the_architecture_page_exists():
    page = (ROOT.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    packages = "|".join(path.name for path in ROOT.iterdir() if (path / "__init__.py").exists())
    names = re.findall(rf"`((?:{packages})(?:\.\w+)+)`", page)
    assert len(names) > 15
    for name in names:
        pkgutil.resolve_name(f"spdekit.{name}")


def test_the_type_aliases_cover_what_they_name():
    import spdekit.typing as aliases

    assert all(hasattr(aliases, name) for name in aliases.__all__)
    assert spdekit.Stack in get_args(aliases.DataLike) and spdekit.priors.PC in get_args(aliases.ParameterLike)


def test_every_path_in_the_api_reference_imports():
    pages = "\n".join(page.read_text(encoding="utf-8") for page in (ROOT.parent / "docs" / "api").glob("*.md"))
    paths = re.findall(r"^::: (\S+)\.(\w+)$", pages, re.MULTILINE)
    assert len(paths) > 50
    for module, name in paths:
        assert hasattr(import_module(module), name) or import_module(f"{module}.{name}")
