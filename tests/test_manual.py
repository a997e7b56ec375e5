"""Every command, script and case file in the README and the manual runs."""

import os
import re
import shlex
import shutil
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, channel, environment, launch, sets

import nsctrl

WRAPPER = "ci/with-firedrake"
PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.md"))]
# These are followed from top to bottom, as they stand.
TUTORIALS = "tutorial.md", "reconstruction.md"


def blocks(name):
    """The language and the code of each."""
    if name == "README.rst":
        found = re.findall(r"code:: (\w+)\n\n((?:    .*\n|\n)+)", (ROOT / name).read_text())
    else:
        found = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / name).read_text(), re.DOTALL)
    return [(language, textwrap.dedent(code)) for language, code in found]


def code_in(name, wanted):
    return [code for language, code in blocks(name) if language == wanted]


def lines_of(script):
    return [line.split(" #")[0].strip() for line in script.replace("\\\n", "").strip().splitlines()]


def commands():
    """Those in the prose too, but no synopsis and no subcommand's bare name."""
    found = []
    for path in PAGES:
        if path.name not in TUTORIALS:
            found += [line for script in code_in(path.name, "sh") for line in lines_of(script)]
        found += re.findall(r"`((?:nsctrl|pytest|pip|ci/with-firedrake) [^`]+)`", path.read_text())
    found = {command.removeprefix(f"{WRAPPER} ") for command in found}
    return sorted(found - {"COMMAND...", "nsctrl check", "nsctrl report", "nsctrl run"})


def python_in(name):
    names = {}
    for code in code_in(name, "python"):
        exec(code, names)
    return names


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
    run = {"python": {"README.rst", "python.md", "architecture.md", "physics.md"}}
    run["toml"] = {"case-file.md", "performance.md", "design.md", "physics.md", "uncertainty.md"}
    for name in (path.name for path in PAGES if path.name not in TUTORIALS):
        for language, _ in blocks(name):
            assert language in ("sh", "text") or name in run[language], name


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


@pytest.mark.slow
@pytest.mark.parametrize("command", [c for c in commands() if c != "nsctrl run drag"])
def test_a_command_runs_at_a_small_size(command, cli, tmp_path):
    words, where = shlex.split(command), {"cwd": tmp_path, "input": ""}
    words += sets("adapt.max_levels=1") * ("run" in words)
    match words:
        case ["nsctrl", *arguments] if "--help" not in arguments:
            assert cli(*arguments)[0] == 0
            return
        case ["python", script] if script.startswith("demos/"):
            assert f"def test_{Path(script).stem}(" in (ROOT / "tests/test_demos.py").read_text()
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
def test_the_first_command_says_what_changed_within_bars_that_hold(tmp_path):
    wrapper, *words = shlex.split(lines_of(code_in("README.rst", "sh")[0])[0])
    done = launch([ROOT / wrapper, *words], cwd=tmp_path)
    assert done.returncode == 0 and "warning" not in done.stderr
    numbers = r"([\d.]+)%? ± ([\d.]+\d)%?"
    answer = f"The control lowers drag by {numbers}, from {numbers} to {numbers}"
    # FeatFlow's drag, and NGSolve's cost less its amplitudes' penalty.
    exact = 5.57953523, 5.12268 - 50 * (0.05904**2 + 0.00734**2)
    for text in (done.stdout, (ROOT / "README.rst").read_text()):
        share, before, after = np.array(re.search(answer, text).groups(), float).reshape(3, 2)
        assert abs(before[0] - exact[0]) < before[1] and abs(after[0] - exact[1]) < after[1]
        assert abs(share[0] - 100 * (1 - exact[1] / exact[0])) < share[1] < 0.1
    assert "The accuracy of 1e-4 was reached" in done.stdout
    page = (tmp_path / "drag-results/report.html").read_text()
    order = ["lowers drag", "streamlines without control", "Stability", "Convergence", "Problem<"]
    assert sorted(order, key=page.index) == order


def test_the_readme_example_runs(cli):
    result = python_in("README.rst")["result"]
    assert result.status == "tolerance" and result.history[-1].cost < 1 / 12


@pytest.mark.slow
def test_the_example_of_quantities_prints_what_it_says():
    solution = python_in("python.md")["solution"]
    assert (solution.amplitudes["pump"], solution.quantities["energy"]) == pytest.approx((0.5, 1.2))


def test_the_example_of_a_new_term_is_a_whole_term():
    energy = python_in("architecture.md")["KineticEnergy"](weight=1)
    problem = channel(2, target=None, observation_region=None, quantities={"energy": energy})
    as_tracking = channel(2, target=0, observation_region=None)
    assert nsctrl.solve(problem).cost == pytest.approx(nsctrl.solve(as_tracking).cost, rel=1e-9)


@pytest.mark.slow
def test_the_references_tables_make_a_case(tmp_path):
    rest = """
        mesh.outline = [[0, 0], [0.6, 0], [1, 0], [1, 0.4], [0, 0.4]]
        mesh.sides = ["wall", "bypass", "drain", "slot", "feed"]
        mesh.holes = [{ name = "cylinder", center = [0.2, 0.2], radius = 0.05 }]
        mesh.size = 0.1
    """
    tables = code_in("case-file.md", "toml") + code_in("performance.md", "toml")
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
