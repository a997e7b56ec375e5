"""The references list what the package accepts, and the architecture is as the manual says."""

import ast
import re
from dataclasses import fields
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT
from manual import case_file_pages, page

import nsctrl
from nsctrl.case.definitions import Definitions
from nsctrl.case.schema import CONTROL_KEYS, HOLE_KEYS, TABLE_KEYS, checks_by_table
from nsctrl.case.syntax import FUNCTIONS
from nsctrl.costs.quantity import Quantity
from nsctrl.results.history import HistoryRow

PACKAGE = ROOT / "nsctrl"
TREES = {path: ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}
FOLDERS = [path.parent for path in TREES if path.name == "__init__.py" and path.parent != PACKAGE]


def imports_of(path):
    """The package's own files that a file imports."""
    found = set()
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            found |= {base.with_suffix(".py"), *(base / f"{n.name}.py" for n in node.names)}
    return found & set(TREES)


def top_folder(path):
    return None if path.parent == PACKAGE else path.relative_to(PACKAGE).parts[0]


def text_of(node):
    """A string or an f-string, with … for each value."""
    parts = node.values if isinstance(node, ast.JoinedStr) else [node]
    return "".join(part.value if isinstance(part, ast.Constant) else "…" for part in parts)


def is_text(node):
    return isinstance(node, ast.JoinedStr) or isinstance(getattr(node, "value", None), str)


def test_the_case_file_reference_lists_exactly_the_accepted_keys():
    accepted = {
        f"{table}.{key}" for table, keys in checks_by_table(Definitions()).items() for key in keys
    }
    accepted |= {f"mesh.holes.{key}" for key in HOLE_KEYS} | {
        f"objective.target.{key}" for key in TABLE_KEYS
    }
    accepted |= {f"boundary.control.{key}" for key in CONTROL_KEYS}
    pages = "".join(map(page, case_file_pages()))
    listed = re.findall(r"^\| `(\w+\.[\w.]+)` \|", pages, re.MULTILINE)
    assert sorted(key.replace(".NAME", "") for key in listed) == sorted(accepted)
    assert set(FUNCTIONS) <= set(re.findall(r"\w+", page("case-file/expressions.md")))


def test_the_output_page_has_every_column():
    columns = [column.name for column in fields(HistoryRow) if not column.name.startswith("_")]
    assert [column for column in columns if f"`{column}`" not in page("output.md")] == []


def test_the_help_for_failures_quotes_real_messages_and_has_every_failed_solve():
    quoted = re.findall(r'(?<!= )"([a-zA-Z][^"\n|`]{9,})"', page("troubleshooting.md"))
    fragments = [fragment for quote in quoted for fragment in quote.split(" … ")]
    nodes = [node for tree in TREES.values() for node in ast.walk(tree)]
    docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    texts = "\n".join(text_of(n) for n in nodes if is_text(n) and id(n) not in docstrings)
    assert len(fragments) > 70 and [part for part in fragments if part not in texts] == []

    raised = [
        next(map(text_of, filter(is_text, ast.walk(node.args[0]))), None)
        for node in nodes
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "ConvergenceError"
    ]
    # A message that starts with a value is put together elsewhere.
    whole = [text for text in raised if text and not text.startswith("…")]
    assert len(whole) > 20 and [t for t in whole if not any(f in t for f in fragments)] == []


def test_no_solver_estimator_or_output_knows_a_kind_of_quantity():
    """So a new kind needs no change there. A fit reports forces, and a shape refuses a pressure."""
    public = [getattr(nsctrl, name) for name in nsctrl.__all__]
    kinds = [kind for kind in public if isinstance(kind, type) and issubclass(kind, Quantity)]
    users = {
        (str(path.relative_to(PACKAGE)), alias.name)
        for path, tree in TREES.items()
        if top_folder(path) not in (None, "costs", "case")
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and "costs" in (node.module or "")
        for alias in node.names
        if alias.name in [kind.__name__ for kind in kinds]
    }
    assert len(kinds) >= 10
    assert users == {("analysis/walls.py", "Force"), ("problem/control_problem.py", "MeanPressure")}


@pytest.mark.parametrize("name", ["README.rst", "CONTRIBUTING.md"])
def test_links_into_the_manual_lead_somewhere(name):
    """Sphinx checks those inside it."""
    targets = re.findall(r"\]\(([\w./#-]+)\)|<([\w/-]+\.md)>|image:: (\S+)", page(name))
    for file, _, anchor in ("".join(target).partition("#") for target in targets):
        assert (target := ROOT / (file or name)).exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    assert len(targets) > 5


@pytest.mark.parametrize("name", ["CONTRIBUTING.md", "architecture.md"])
def test_the_files_that_contributors_are_sent_to_exist(name):
    files = [str(path) for top in ("nsctrl", "tests", "docs") for path in (ROOT / top).rglob("*.*")]
    named = re.findall(r"`([\w/-]+\.(?:py|md))`", page(name))
    assert named and [n for n in named if not any(f.endswith(f"/{n}") for f in files)] == []


def test_folders_import_only_from_the_layers_below_them():
    table = page("architecture.md").partition("## Decisions")[0]
    layers = [None, *re.findall(r"^\| `(\w+)/` \|", table, re.MULTILINE)]
    assert sorted(layers[1:]) == sorted(path.name for path in FOLDERS if path.parent == PACKAGE)
    graph = {path: imports_of(path) for path in set(TREES) - set(PACKAGE.glob("__*.py"))}
    for path, imported in graph.items():
        later = layers[layers.index(top_folder(path)) + 1 :]
        assert [module for module in imported if top_folder(module) in later] == [], path
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_folder_says_what_lives_there_and_what_it_may_import(folder):
    listing, _, allowed = ast.get_docstring(TREES[folder / "__init__.py"]).partition("May import:")
    listed = set(re.findall(r"^- `(\w+(?:\.py|/))`", listing, re.MULTILINE)) - {"bundled/"}
    files = {path.name for path in TREES if path.parent == folder} - {"__init__.py"}
    assert listed == files | {f"{inner.name}/" for inner in FOLDERS if inner.parent == folder}
    used = {top_folder(m) for path in TREES if folder in path.parents for m in imports_of(path)}
    used -= {None, top_folder(folder / "__init__.py")}
    assert used == set(re.findall(r"\w+", allowed.replace("no other folder", "")))


def test_every_module_and_class_has_a_docstring():
    assert [
        (path.name, getattr(node, "name", ""))
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Module | ast.ClassDef) and not ast.get_docstring(node)
    ] == []
