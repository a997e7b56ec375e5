"""The public names' docstrings are whole, and their examples run."""

import doctest
import inspect
import re
from dataclasses import fields, is_dataclass
from importlib import import_module

import pytest
from manual import DOCS, page

import nsctrl

REFERENCE = "".join(path.read_text() for path in (DOCS / "reference").glob("*.rst"))
RESULTS = re.findall(r"autoclass:: (nsctrl\.[\w.]+)\.(\w+)", REFERENCE)
# Users get or subclass these, and do not call them.
NOT_CALLED = "ConvergenceError", "InputError", "State", "Term"


def entries(thing, section):
    """The names that a section of a docstring describes."""
    body = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.getdoc(thing), re.MULTILINE)
    return re.findall(r"^    \**(\w+):", body[1], re.MULTILINE) if body else []


@pytest.mark.parametrize("name", nsctrl.__all__)
def test_a_public_name_gives_its_arguments_result_and_errors(name):
    thing = getattr(nsctrl, name)
    assert re.search(rf"^\.\. auto\w+:: {name}$", REFERENCE, re.MULTILINE)
    assert f"`{name}`" in page("python.md") and ">>> " in thing.__doc__
    if name not in NOT_CALLED:
        arguments = [key for key in inspect.signature(thing).parameters if not key.startswith("_")]
        assert sorted(entries(thing, "Args")) == sorted(arguments)
        assert inspect.isclass(thing) or "Returns:" in thing.__doc__
        assert entries(thing, "Raises") or not arguments


@pytest.mark.parametrize(("module", "name"), RESULTS)
def test_a_result_has_the_attributes_that_it_lists(module, name):
    kind = getattr(import_module(module), name)
    own = {*dir(kind), *(field.name for field in (fields(kind) if is_dataclass(kind) else ()))}
    # Those with NAME stand for one attribute for each name.
    listed = {key for key in entries(kind, "Attributes") if "NAME" not in key}
    assert listed and listed <= own


@pytest.mark.slow
@pytest.mark.parametrize("name", nsctrl.__all__)
def test_a_public_names_example_prints_what_it_says(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(nsctrl, name).__doc__, {}, name, None, 0)
    results = doctest.DocTestRunner(verbose=False).run(example)
    assert results.failed == 0 and any(step.want for step in example.examples)
