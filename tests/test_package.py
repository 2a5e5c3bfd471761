"""The package as a whole: its public names, its layers, and its command."""

import ast
import collections
import dataclasses
import importlib.metadata
import inspect
import re

import jel
from tests.helpers import ROOT, python

LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"demo", "extending", "plot"},
    {"study"},
    {"fitting"},
    {"pseudovalues"},
    {"models"},
    {"survival"},
    {"kernels"},
    {"nulls"},
    {"profiles"},
    {"intervals"},
    {"multiple_testing", "weighting"},
    {"inference"},
    {"classical"},
    {"diagnostics"},
    {"search"},
    {"moments"},
    {"data"},
    {"calibration"},
    {"likelihoods"},
    {"reporting"},
    {"simulate"},
    {"solver"},
    {"numerics"},
    {"datasets", "runtime", "version"},
]
RESULTS = (jel.Balanced, jel.Fit, jel.HypothesisTest, jel.Selection, jel.StudyResults, jel.Table)


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def describe(name, value):
    if inspect.ismodule(value):
        for member in sorted(value.__all__):
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif not inspect.isclass(value):
        yield name + signature(value)
    elif value is jel.Status:
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif issubclass(value, Exception):
        yield f"{name}: {value.__base__.__name__}"
    else:
        yield name if value in RESULTS or inspect.isabstract(value) else name + signature(value)
        fields = dataclasses.fields(value) if value in RESULTS else ()
        own = {field.name: None for field in fields} | vars(value)
        for member in sorted(own) if value.__base__ is object or inspect.isabstract(value) else ():
            if not member.startswith("_") or member == "__call__":
                is_method = inspect.isfunction(own[member])
                yield f"{name}.{member}" + (signature(own[member]) if is_method else "")


def test_the_public_names_and_signatures_are_those_promised():
    """A line of public_api.txt may be extended or added. None may be taken away."""
    promised = (ROOT / "tests" / "public_api.txt").read_text().splitlines()
    assert list(describe("jel", jel)) == promised


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in (jel, jel.models, jel.plot, jel.simulate, jel.datasets, jel.extending):
        assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []


def test_imports_point_down_the_layers():
    depth = {name: place for place, layer in enumerate(LAYERS) for name in layer}
    for path, own, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jel":
                for other in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert depth[other] >= depth[own], f"{path} imports {other}"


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


def test_no_two_modules_have_names_that_could_be_swapped():
    """Not even as singular and plural. A family's protocol is always in its `base`."""
    stems = collections.Counter(path.stem.removesuffix("s") for path, _, _ in sources())
    assert [stem for stem, count in stems.items() if count > 1] == ["__init__", "base"]


def test_the_demo_runs_outside_the_checkout(tmp_path):
    installed = "jel" in importlib.metadata.packages_distributions()
    run = python("-m", "jel", "demo", cwd=tmp_path, env={"PYTHONPATH": ""} if installed else None)
    assert re.search(r"statistic +3\.35786", run.stdout)  # the regression's reference value
    assert run.stdout.count("p-value  ") == 4
    plain, bootstrap = map(float, re.findall(r"0\.\d{3} +(0\.\d{3}) +0\.\d{3}", run.stdout))
    assert plain < 0.92 < bootstrap < 0.98
