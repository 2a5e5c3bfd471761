"""The layout that architecture.md describes: which code may know of which."""

import ast
import collections
import graphlib
import re

import jel
from tests.helpers import ROOT

CORE = ["backend", "solver", "likelihoods", "calibration", "kernels"]
PACKAGES = [*CORE, "data", "inference", "studies", "applied", "datasets"]
ON_TOP = ["extending", "models", "simulate", "plot", "demo", "cli", "__init__", "__main__"]
LAYERS = ["version", *PACKAGES, *ON_TOP]
FOR_FRAMES_AND_REPORTS = {
    "pandas",
    "polars",
    "pyarrow",
    "narwhals",
    "formulaic",
    "matplotlib",
    "html",
}


def sources():
    """Each file's path, its package (or its own name, if it is in none), and its syntax tree."""
    for path in sorted((ROOT / "jel").rglob("*.py")):
        package = path.relative_to(ROOT / "jel").parts[0].removesuffix(".py")
        yield path, package, ast.parse(path.read_text("utf-8"))


def is_private(name):
    return name is not None and name.startswith("_") and not name.startswith("__")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.id if isinstance(node, ast.Name) else node.attr


def test_no_package_uses_anothers_private_names():
    own = collections.defaultdict(set)
    for _, package, tree in sources():
        own[package].update(defined_names(tree))
    not_jels = {
        "_replace",
        "_asdict",
        "_getframe",
        "_src",
        "_context",
        "_exit",
        "_kwargs",
    }  # named tuples, sys, JAX, formulaic, os, Dask
    found = []
    for path, package, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jel."):
                is_foreign = node.module.split(".")[1] != package
                names = [alias.name for alias in node.names if is_foreign]
            else:
                name = getattr(node, "arg" if isinstance(node, ast.keyword) else "attr", None)
                names = [] if name in own[package] | not_jels else [name]
            found += [f"{path.name}:{node.lineno} {name}" for name in filter(is_private, names)]
    assert found == []


def concrete_methods(base):
    for cls in base.__subclasses__():
        if cls.__module__.startswith("jel.") and cls.__name__ not in jel.extending.__all__:
            yield cls.__name__
        yield from concrete_methods(cls)


def asks_for_a_class(node):
    """The classes in `isinstance(x, ...)`, `issubclass(x, ...)`, `type(x) is ...` or a `case`."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
        return ast.unparse(node.args[1])
    if isinstance(node, ast.Compare) and ast.unparse(node.left).startswith("type("):
        return ast.unparse(node)
    return ast.unparse(node.cls) if isinstance(node, ast.MatchClass) else ""


def test_nothing_switches_on_a_concrete_likelihood_calibration_or_model():
    bases = jel.Likelihood, jel.Calibration, jel.extending.Model
    concrete = {name for base in bases for name in concrete_methods(base)}
    assert {"EL", "FixedBlocks", "Bootstrap", "GLM"} <= concrete
    found = [
        f"{path.name}:{node.lineno}"
        for path, _, tree in sources()
        for node in ast.walk(tree)
        if concrete & set(re.findall(r"\w+", asks_for_a_class(node)))
    ]
    assert found == []


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(path) for path in (ROOT / "jel").rglob("*.py")}


def imports_in(tree):
    """Every module that is imported, even inside a function or only for its types."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES else node.module


def test_imports_point_down_the_layers():
    for path, own, tree in sources():
        for module in MODULES.intersection(imports_in(tree)) - {"jel"}:
            assert LAYERS.index(module.split(".")[1]) <= LAYERS.index(own), f"{path}: {module}"


def test_the_core_knows_nothing_of_frames_formulas_or_reports():
    for path, own, tree in sources():
        if own in CORE:
            libraries = {module.split(".")[0] for module in imports_in(tree)}
            assert not libraries & FOR_FRAMES_AND_REPORTS, path


def test_no_files_import_each_other_in_a_circle():
    needs = {module_of(path): MODULES & {*imports_in(tree)} for path, _, tree in sources()}
    assert len([*graphlib.TopologicalSorter(needs).static_order()]) == len(MODULES)


def test_each_folder_is_small_and_names_a_file_to_read_first():
    for init in (ROOT / "jel").glob("*/**/__init__.py"):
        files = {path.name for path in init.parent.glob("*.py")} - {init.name}
        assert len(files) <= 16, init
        if files:
            assert re.search(r"Read `(\w+\.py)` first", init.read_text("utf-8"))[1] in files


def test_the_tests_mirror_the_layout():
    tests = ROOT / "tests"
    folders = {path.parent.relative_to(tests) for path in tests.glob("*/**/test_*.py")}
    assert {str(folder) for folder in folders if not (ROOT / "jel" / folder).is_dir()} == {"drawn"}


def test_the_architecture_names_files_that_exist():
    text = (ROOT / "docs" / "development" / "architecture.md").read_text("utf-8")
    named = re.findall(r"`(\w+/[\w/.]*)`", text)
    assert len(named) > 40
    assert [x for x in named if not ((ROOT / "jel" / x).exists() or (ROOT / x).exists())] == []
