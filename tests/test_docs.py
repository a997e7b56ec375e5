"""The manual's code runs, and its references list what the package accepts."""

import ast
import re
import shlex
import textwrap
from dataclasses import fields
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from helpers import ROOT, channel

import nsctrl
from nsctrl.adapt.history import HistoryRow
from nsctrl.case.definitions import Definitions
from nsctrl.case.schema import CONTROL_KEYS, HOLE_KEYS, TABLE_KEYS, checks_by_table
from nsctrl.case.syntax import FUNCTIONS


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


def test_the_readme_example_runs(capsys):
    block = re.search(r"code:: python\n\n((?:    .*\n|\n)+)", (ROOT / "README.rst").read_text())[1]
    names = {}
    exec(textwrap.dedent(block), names)
    result = names["result"]
    assert result.status == "tolerance" and result.history[-1].cost < 1 / 12
    assert "tolerance" in capsys.readouterr().out


def python_in(name):
    names = {}
    exec(textwrap.dedent(re.search(r"```python\n(.*?)```", page(name), re.DOTALL)[1]), names)
    return names


@pytest.mark.slow
def test_the_example_of_quantities_prints_what_it_says():
    solution = python_in("python.md")["solution"]
    assert (solution.amplitudes["pump"], solution.quantities["energy"]) == pytest.approx((0.5, 1.2))


def test_the_example_of_a_new_term_is_a_whole_term():
    energy = python_in("architecture.md")["KineticEnergy"](weight=1)
    problem = channel(2, target=None, observation_region=None, quantities={"energy": energy})
    as_tracking = channel(2, target=0, observation_region=None)
    assert nsctrl.solve(problem).cost == pytest.approx(nsctrl.solve(as_tracking).cost, rel=1e-9)


def test_nothing_downstream_names_a_term():
    for folder in ("solvers", "estimators", "output", "optimality", "analysis"):
        for path in (ROOT / "nsctrl" / folder).rglob("*.py"):
            assert not re.search("dissipation|enstrophy", path.read_text(), re.IGNORECASE), path


def followed(name, cli):
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page(name), re.DOTALL):
        if language in ("toml", "csv"):
            Path(code.split()[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                assert cli(*shlex.split(line)[1:])[0] == 0, line
    return names


@pytest.mark.slow
def test_the_reconstruction_tutorial_finds_the_published_pressure_and_drag(cli):
    names = followed("reconstruction.md", cli)
    assert names["front"] - names["back"] == pytest.approx(0.01175, rel=0.03)
    assert names["drag"] == pytest.approx(1.116e-4, rel=0.03)


@pytest.mark.slow
def test_the_tutorial_runs(cli):
    names = followed("tutorial.md", cli)
    assert names["with_control"] < names["without_control"] / 2
    assert Path("comparison/report.html").exists()


@pytest.mark.parametrize(
    "path", [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda path: path.name
)
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\(([\w./-]+)[)#]|<(docs/.*?)>|image:: (\S+)", path.read_text())
    assert [target for target in map("".join, targets) if not (path.parent / target).exists()] == []


def test_imports_have_no_cycles_and_the_core_knows_no_files():
    graph = {}
    for path in (ROOT / "nsctrl").rglob("*.py"):
        graph[path] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level
                and path != ROOT / "nsctrl/__init__.py"
            ):
                base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                candidates = [
                    base.with_suffix(".py"),
                    *(base / f"{name.name}.py" for name in node.names),
                ]
                graph[path] |= {candidate for candidate in candidates if candidate.is_file()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)
    outer = {"case", "formats", "output", "cli"}
    for path, imported in graph.items():
        if path.parent.name not in outer and path.name != "__main__.py":
            assert not {module.parent.name for module in imported} & outer, path
