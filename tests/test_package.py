"""The package as a whole: its public names and its command."""

import dataclasses
import importlib.metadata
import inspect
import re

import jel
from tests.helpers import ROOT, python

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
    reference = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
    for module in (jel, jel.models, jel.plot, jel.simulate, jel.datasets, jel.extending):
        assert [name for name in module.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []


def test_the_demo_runs_outside_the_checkout(tmp_path):
    installed = "jel" in importlib.metadata.packages_distributions()
    run = python("-m", "jel", "demo", cwd=tmp_path, env={"PYTHONPATH": ""} if installed else None)
    assert re.search(r"statistic +3\.35786", run.stdout)  # the regression's reference value
    assert run.stdout.count("p-value  ") == 4
    plain, bootstrap = map(float, re.findall(r"0\.\d{3} +(0\.\d{3}) +0\.\d{3}", run.stdout))
    assert plain < 0.92 < bootstrap < 0.98
