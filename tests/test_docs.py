"""The references list what the package accepts, and the architecture is as the manual says."""

import ast
import re
from dataclasses import fields
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

import nsctrl
from nsctrl.case.definitions import Definitions
from nsctrl.case.schema import CONTROL_KEYS, HOLE_KEYS, TABLE_KEYS, checks_by_table
from nsctrl.case.syntax import FUNCTIONS
from nsctrl.results.history import HistoryRow


def page(name):
    return (ROOT / "docs" / name).read_text()


def test_the_case_file_reference_lists_exactly_the_accepted_keys():
    accepted = {
        f"{table}.{key}" for table, keys in checks_by_table(Definitions()).items() for key in keys
    }
    accepted |= {f"mesh.holes.{key}" for key in HOLE_KEYS} | {
        f"objective.target.{key}" for key in TABLE_KEYS
    }
    accepted |= {f"boundary.control.{key}" for key in CONTROL_KEYS}
    listed = re.findall(r"^\| `(\w+\.[\w.]+)` \|", page("case-file.md"), re.MULTILINE)
    assert {key.replace(".NAME", "") for key in listed} == accepted
    assert set(FUNCTIONS) <= set(re.findall(r"\w+", page("case-file.md")))


def test_the_references_cover_every_public_name_and_column():
    assert all(getattr(nsctrl, name) and f"`{name}" in page("python.md") for name in nsctrl.__all__)
    columns = [column.name for column in fields(HistoryRow) if not column.name.startswith("_")]
    assert all(f"`{column}`" in page("output.md") for column in columns)


def test_nothing_downstream_names_a_term():
    for folder in ("solvers", "estimators", "output", "optimality", "matrices", "analysis", "text"):
        for path in (ROOT / "nsctrl" / folder).rglob("*.py"):
            assert not re.search("dissipation|enstrophy", path.read_text(), re.IGNORECASE), path


@pytest.mark.parametrize(
    "path", [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda path: path.name
)
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\(([\w./#-]+)\)|<(docs/.*?)>|image:: (\S+)", path.read_text())
    for name, _, anchor in ("".join(target).partition("#") for target in targets):
        assert (target := path.parent / (name or path.name)).exists(), name
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_folders_import_only_from_the_layers_below_them():
    table = (ROOT / "docs" / "architecture.md").read_text().partition("## Decisions")[0]
    layers = re.findall(r"^\| `(\w+)/` \|", table, re.MULTILINE)
    package, graph = ROOT / "nsctrl", {}
    assert sorted(layers) == sorted(path.parent.name for path in package.glob("*/__init__.py"))

    def layer(path):
        return -1 if path.parent == package else layers.index(path.relative_to(package).parts[0])

    for path in set(package.rglob("*.py")) - set(package.glob("__*.py")):
        graph[path] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                candidates = [base.with_suffix(".py"), *(base / f"{n.name}.py" for n in node.names)]
                graph[path] |= {candidate for candidate in candidates if candidate.is_file()}
        assert [module for module in graph[path] if layer(module) > layer(path)] == [], path
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)
