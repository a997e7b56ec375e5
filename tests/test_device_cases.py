"""Case files with quantities, actuators and boundary controls, through the command line."""

import json
import shutil
from pathlib import Path

import pytest
from helpers import NSCTRL, ROOT, launch, same_history, sets

import nsctrl
from nsctrl.storage.records import read_history
from nsctrl.text.digits import with_bar

FLOW = """
[mesh]
shape = "square"
cells = 2

[flow]
viscosity = 0.1

[boundary.left]
pressure = "2*0.4"

[boundary.right]
outflow = true

[boundary.top]
slip = true

[quantity."<b>$q,1"]
kind = "flux"
boundary = "right"
"""


@pytest.mark.slow
def test_manifold_splits_its_flow_evenly_and_reports_how(cli):
    status, output, _ = cli("run", "manifold")
    assert status == 0 and "reached the tolerance" in output and "without control" in output
    stored, page = nsctrl.load("manifold-results"), Path("manifold-results/report.html").read_text()
    before = json.loads(Path("manifold-results/summary.json").read_text())["uncontrolled"]
    assert before["quantities"]["first"] > 0.45 and before["quantities"]["third"] < 0.25
    for outlet in ("first", "second", "third"):
        assert stored.quantities[outlet] == pytest.approx(1 / 3, abs=1e-3)
    assert min(stored.amplitudes.values()) > 0 and stored.control is None
    assert abs(stored.boundary_controls["slot"].dat.data_ro).max() == pytest.approx(0.01)
    assert "amplitude first_valve" in page and "On the boundary" in page
    assert stored.history == read_history(Path("manifold-results"))
    Path("manifold-results/boundary.png").unlink()
    assert (
        cli("report", "manifold-results")[0] == 0 and Path("manifold-results/boundary.png").exists()
    )
    assert cli("check", "manifold")[0] == 0


@pytest.mark.slow
def test_a_format_3_run_resumes_on_two_ranks(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format-3", "old")
    stored = nsctrl.load("old")
    assert stored.history == read_history(Path("old")) and cli("report", "old")[0] == 0
    assert set(stored.boundary_controls) == {"slot"} and len(stored.amplitudes) == 2
    case = ["run", "old/case.toml", *sets("adapt.max_levels=3")]
    done = launch([*NSCTRL, *case, "--out", "old", "--resume"], ranks=2)
    assert done.returncode == 0, done.stderr
    assert cli(*case, "--out", "new")[0] == 0
    resumed, whole = read_history(Path("old")), read_history(Path("new"))
    same_history(resumed, whole, rtol=1e-5)
    assert resumed[-1].amplitude_first_valve == pytest.approx(
        whole[-1].amplitude_first_valve, rel=1e-5
    )
    changed = sets("actuator.first_valve.alpha=1")
    assert "actuator.first_valve.alpha" in cli(*case, "--out", "old", "--resume", *changed)[2]


@pytest.mark.slow
def test_a_run_without_control_reports_its_quantities_and_keeps_their_names_as_text(cli):
    Path("flow.toml").write_text(FLOW)
    status, output, _ = cli("run", "flow.toml", *sets("adapt.accuracy=1e-6"))
    assert status == 0 and "each bar" in output and "  cost" not in output
    (row,) = read_history(Path("flow-results"))
    assert getattr(row, "quantity_<b>$q,1") == pytest.approx(8 / 3)
    page = Path("flow-results/report.html").read_text()
    assert "&lt;b&gt;$q,1" in page and "<b>" not in page and "with control" not in page
    assert cli("check", "flow.toml")[0] == 0


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("slip = true", "slip = true\noutflow = true", "line 15: [boundary.top] takes either"),
        ("slip = true", "slip = true\ncontrol = { alpha = 1 }", "slips, so it can have no control"),
        ("slip = true", "control = { smoothing = 1 }", "boundary.top.control.alpha is missing"),
        ("slip = true", "control = { alpha = 1, lower = 2, upper = 1 }", "line 16: boundary.top"),
        ("slip = true", "control = { alpha = 1 }", "nothing to minimise"),
        ('"flux"', '"flow"', "Did you mean 'flux'?"),
        ('"flux"', '"force"', "needs a direction"),
        ('"flux"', '"dissipation"', "takes no boundary"),
        ('boundary = "right"', 'boundary = "rihgt"', "line 20: quantity.<b>$q,1.boundary: unknown"),
        ('"2*0.4"', '"sqrt(y - 0.5)"', "the pressure on boundary 'left' is not finite"),
        ("[flow]", "[actuator.a]\nboundary = 'top'\npressure = 1\n[flow]", "line 6: actuator 'a'"),
        ("[flow]", "[actuator]\npressure = 1\n[flow]", "written [actuator.NAME]"),
        ("[flow]", "[control]\nupper = 1\n[flow]", "objective.alpha is missing"),
    ],
)
def test_bad_cases_name_the_cause(cli, old, new, message):
    Path("flow.toml").write_text(FLOW.replace(old, new))
    status, _, errors = cli("run", "flow.toml")
    assert status == 2 and message in errors and not Path("flow-results").exists()


def test_ordinary_values_need_no_power_of_ten():
    assert with_bar(-0.0590267, 2.4e-5) == "-0.05903 ± 0.00003"
    assert with_bar(512.3, 1.4) == "512 ± 2"
    assert with_bar(1.478e-6, 2e-9) == "1.478e-6 ± 0.002e-6"
