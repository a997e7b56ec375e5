"""Every command, script and case file in the README and the manual runs."""

import os
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, channel, environment, launch, sets
from manual import (
    DOCS,
    PAGES,
    TUTORIALS,
    WRAPPER,
    blocks,
    case_file_pages,
    code_in,
    commands,
    files_in,
    lines_of,
    page,
    python_in,
)

import nsctrl
from nsctrl.case.reader import bundled_cases

CASE_FILES = {file: code for name in PAGES for file, code in files_in(name).items()}
# The paper's examples: a size, and a slope at it. In 3D only the pressures have reached their rate.
PAPER = {
    "demos/paper_example_1.py": (4000, "estimator", -0.9),
    "demos/paper_example_2.py": (6900, "pressure", -0.55),
}


def is_run_elsewhere(command):
    """In .ci/run, or as a bundled case in a test of its own."""
    checks = re.findall(
        rf"^{WRAPPER} (ruff .*|mypy|sphinx-build)", (ROOT / ".ci/run").read_text(), re.M
    )
    return command in ("nsctrl run drag", "nsctrl run body") or command.startswith(tuple(checks))


def followed(name, cli):
    """The scripts' variables, and what each command printed."""
    names, printed = {}, []
    for language, code in blocks(name):
        if language == "toml":
            Path(code.split()[1]).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for line in lines_of(code):
                status, *streams = cli(*shlex.split(line)[1:])
                assert status == 0, line
                printed.append("".join(streams))
    return names, printed


def test_no_page_has_a_block_that_is_not_run():
    run = {"python": {"README.rst", "python.md", "CONTRIBUTING.md", "physics.md"}}
    run["toml"] = {
        *case_file_pages(),
        "performance.md",
        "design.md",
        "physics.md",
        "uncertainty.md",
    }
    for name in set(PAGES) - set(TUTORIALS):
        for language, code in blocks(name):
            is_whole = code in files_in(name).values()
            assert language in ("sh", "text") or is_whole or name in run[language], name


def test_each_page_has_files_of_its_own_and_runs_them():
    files = [(file, name) for name in PAGES for file in files_in(name)]
    assert len(files) == len(CASE_FILES) > 3
    assert all(f"nsctrl run {file}" in page(name) for file, name in files)
    folders = [re.findall(r"--out (\S+)", "".join(code_in(name, "sh"))) for name in PAGES]
    assert len(sum(folders, [])) == len(set(sum(folders, [])))


def test_the_shape_tutorial_shows_the_bundled_case():
    ours, bundled = CASE_FILES["body.toml"], bundled_cases()["body"].read_text()
    assert ours.splitlines()[1:] == bundled.splitlines()[1:]


def install(words, folder):
    """Into a folder of its own. Returns a command that needs the package's data."""
    for name in ("README.rst", "setup.cfg", "pyproject.toml"):
        shutil.copy(ROOT / name, folder)
    shutil.copytree(ROOT / "nsctrl", folder / "nsctrl", ignore=shutil.ignore_patterns("*.pyc"))
    alone = "--no-deps", "--no-build-isolation", "--no-index", "--target", "site"
    done = launch([sys.executable, "-m", *words, *alone], cwd=folder)
    assert done.returncode == 0, done.stderr
    shutil.rmtree(folder / "nsctrl")
    return [folder / "site/bin/nsctrl", "init", "piv"]


def printed_slopes(table):
    """Those of each variant, by the column's heading."""
    heading, *rows = table.splitlines()
    columns = heading.split()[1:]
    values = [[float(word.replace(",", "")) for word in row[12:].split()] for row in rows]
    return [dict(zip(columns, row, strict=True)) for row in values]


@pytest.mark.slow
@pytest.mark.parametrize("script", [c.split()[1] for c in commands() if "python demos/" in c])
def test_the_papers_scripts_find_its_rates_and_draw_its_figures(
    script, monkeypatch, tmp_path, capsys
):
    size, column, slope = PAPER[script]
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "demos")
    monkeypatch.setattr("sys.argv", [script, "--max-dofs", str(size)])
    runpy.run_path(str(ROOT / script), run_name="__main__")
    uniform, adaptive = map(printed_slopes, capsys.readouterr().out.strip().split("\n\n"))
    assert len(adaptive) == 4 and all(variant[column] < slope for variant in adaptive)
    if column == "estimator":
        assert [variant[column] for variant in uniform] == pytest.approx([-0.27] * 4, abs=0.05)
    assert len(list(tmp_path.glob("paper-results/*.png"))) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [c for c in commands() if not is_run_elsewhere(c) and "python demos/" not in c]
)
def test_a_command_runs_at_a_small_size(command, cli, tmp_path):
    words, where = shlex.split(command), {"cwd": tmp_path, "input": ""}
    words += sets("adapt.max_levels=1") * ("run" in words)
    for file in set(words) & set(CASE_FILES):
        (tmp_path / file).write_text(CASE_FILES[file])
    match words:
        case ["nsctrl", *arguments] if not {"--help", "--version"} & set(arguments):
            assert cli(*arguments)[0] == 0
            assert "run" not in arguments or len(list(tmp_path.glob("*/report.html"))) == 1
            return
        case ["python", "benchmarks/run.py"]:
            words, where = [*words, "quadrature"], {"cwd": ROOT}
        case ["pytest", *_]:
            words, where = [*words, "--collect-only", "-n0"], {"cwd": ROOT}
        case ["pip", "install", extra] if extra.isalnum():
            assert re.search(rf"\b{extra}\b", (ROOT / "setup.cfg").read_text())
            return
        case ["pip", *_]:
            where["env"] = environment() | {"PYTHONPATH": str(tmp_path / "site")}
            assert launch(install(words, tmp_path), **where).returncode == 0
            assert (tmp_path / "piv-example.csv").exists()
            return
    done = launch([ROOT / WRAPPER, *words], **where)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_drag_says_what_changed_within_bars_that_hold_as_in_the_gallery(tmp_path):
    wrapper, *words = shlex.split(lines_of(code_in("README.rst", "sh")[0])[1])
    done = launch([ROOT / wrapper, *words], cwd=tmp_path)
    assert done.returncode == 0 and "warning" not in done.stderr
    numbers = r"([\d.]+)%? ± ([\d.]+\d)%?"
    answer = f"The control lowers drag by {numbers}, from {numbers} to {numbers}"
    # FeatFlow's drag, and NGSolve's cost less its amplitudes' penalty.
    exact = 5.57953523, 5.12268 - 50 * (0.05904**2 + 0.00734**2)
    section = runpy.run_path(str(DOCS / "gallery.py"))["section"]
    drawn = section("drag", tmp_path / "drag-results", tmp_path)
    assert re.sub(r"[\d.]", "", drawn) in re.sub(r"[\d.]", "", page("gallery.md"))
    assert (tmp_path / "images/gallery/drag.png").stat().st_size > 10_000
    for text in (done.stdout, drawn, page("gallery.md")):
        share, before, after = np.array(re.search(answer, text).groups(), float).reshape(3, 2)
        assert abs(before[0] - exact[0]) < before[1] and abs(after[0] - exact[1]) < after[1]
        assert abs(share[0] - 100 * (1 - exact[1] / exact[0])) < share[1] < 0.1
    assert "The accuracy of 1e-4 was reached" in done.stdout
    report = (tmp_path / "drag-results/report.html").read_text()
    order = ["lowers drag", "streamlines without control", "Stability", "Convergence", "Problem<"]
    assert sorted(order, key=report.index) == order


def test_the_gallery_has_every_bundled_case_and_the_readmes_answer():
    shown = re.findall(
        r"gallery/(\S+).png\)\n\n> .*?\d.*?nsctrl run (\S+)", page("gallery.md"), re.S
    )
    assert sorted(shown) == sorted((name, name) for name in bundled_cases())
    assert code_in("README.rst", "text")[0].strip() in page("gallery.md")


def test_the_readme_example_runs(cli):
    result = python_in("README.rst")["result"]
    assert result.status == "tolerance" and result.history[-1].cost < 1 / 12


@pytest.mark.slow
def test_the_python_pages_examples_print_what_they_say():
    names = python_in("python.md")
    solution, last = names["solution"], names["result"].history[-1]
    # FeatFlow's drag.
    assert abs(last.quantity_drag - 5.57953523) < last.quantity_drag_bar < 0.056
    assert (solution.amplitudes["pump"], solution.quantities["energy"]) == pytest.approx((0.5, 1.2))


@pytest.mark.slow
def test_a_quantity_that_the_package_does_not_know_gets_all_that_its_own_get(tmp_path):
    energy = python_in("CONTRIBUTING.md")["KineticEnergy"](weight=1)
    problem = channel(2, target=None, observation_region=None, quantities={"energy": energy})
    as_tracking = channel(2, target=0, observation_region=None)
    ours, theirs = (
        nsctrl.solve_adaptive(one, goal="cost", max_levels=1) for one in (problem, as_tracking)
    )
    assert ours.solution.cost == pytest.approx(theirs.solution.cost, rel=1e-9)
    assert ours.estimate.cost_error == pytest.approx(theirs.estimate.cost_error, rel=1e-2)
    assert 0 < ours.estimate.quantity_bars["energy"] < ours.solution.quantities["energy"]
    assert nsctrl.check_gradient(problem).passed
    assert nsctrl.load(nsctrl.save(ours, tmp_path / "run")).quantities == ours.solution.quantities


@pytest.mark.slow
def test_the_references_tables_make_a_case(tmp_path):
    rest = """
        mesh.outline = [[0, 0], [0.6, 0], [1, 0], [1, 0.4], [0, 0.4]]
        mesh.sides = ["wall", "bypass", "drain", "slot", "feed"]
        mesh.holes = [{ name = "cylinder", center = [0.2, 0.2], radius = 0.05 }]
        mesh.size = 0.1
    """
    tables = [
        code for name in [*case_file_pages(), "performance.md"] for code in code_in(name, "toml")
    ]
    (tmp_path / "case.toml").write_text("\n".join([rest, *tables]))
    problem, options = nsctrl.load_case(tmp_path / "case.toml")
    flow = nsctrl.solve_flow(
        problem.replace(viscosity=1), amplitudes={"spin": 1}, petsc_options=options["petsc_options"]
    )
    assert flow.quantities["drag"] and problem.boundaries["slot"].control.smoothing == 0.05


def test_the_tables_of_physics_make_a_case(tmp_path):
    mesh = """
        mesh.outline = [[0, 0], [1, 0], [1, 0.4], [0, 0.4]]
        mesh.sides = ["wall", "outlet", "wall", "inlet"]
        mesh.holes = [{ name = "cylinder", center = [0.2, 0.2], radius = 0.05 }]
        mesh.size = 0.1
    """
    (tmp_path / "case.toml").write_text("\n".join([mesh, *code_in("physics.md", "toml")]))
    problem = nsctrl.load_case(tmp_path / "case.toml").problem
    assert len(problem.scalars["T"].boundaries) == 3 and problem.viscosity.uses_shear


def test_the_example_of_correlated_noise_is_a_target(tmp_path):
    shutil.copy(ROOT / "nsctrl/case/bundled/piv-example.csv", tmp_path / "piv.csv")
    rest = 'mesh.outline = "measured"\nflow.viscosity = 1e-6'
    (tmp_path / "case.toml").write_text("\n".join([rest, *code_in("uncertainty.md", "toml")]))
    target = nsctrl.load_case(tmp_path / "case.toml").problem.target
    assert list(target.correlation) == list(target.window) == [0.0016] * 2


def test_the_example_of_a_design_is_a_case(tmp_path):
    (tmp_path / "case.toml").write_text("\n".join(code_in("design.md", "toml")))
    problem = nsctrl.load_case(tmp_path / "case.toml").problem
    assert problem.geometry.by_name == {"a": 0.05, "b": 0.05} and problem.quantities["area"].fixed


@pytest.mark.slow
def test_the_reconstruction_finds_the_published_pressure_and_drag(cli):
    names, _ = followed("reconstruction.md", cli)
    assert names["front"] - names["back"] == pytest.approx(0.01175, rel=0.03)
    assert names["drag"] == pytest.approx(1.116e-4, rel=0.03)


@pytest.mark.slow
def test_the_device_is_optimised_as_the_page_says(cli):
    names, (first, resumed, fast, _) = followed("tutorial.md", cli)
    ours, shown = (
        float(re.search(r"lowers drag by ([\d.]+)%", text)[1])
        for text in (first, code_in("tutorial.md", "text")[0])
    )
    assert ours == pytest.approx(shown, abs=0.5) and "accuracy of 0.001 was reached" in resumed
    assert "warning" not in first and "Without control the flow is unstable" in fast
    assert names["cheap"] < names["dear"]
    assert all(map(os.path.exists, ["comparison/report.html", "dear/report.html", "dear.pdf"]))
