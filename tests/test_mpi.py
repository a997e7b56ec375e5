"""The same results on any number of ranks, with output from one and no hang on an error."""

import json
import sys
from pathlib import Path

import pytest
from helpers import NSCTRL, ROOT, launch, same_history, sets

from nsctrl.storage.records import read_history

pytestmark = pytest.mark.slow


def figures_on(ranks, script="on_ranks.py"):
    done = launch([sys.executable, ROOT / "tests" / script], ranks, timeout=1500)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_ranks_agree_and_stay_balanced():
    (expected, _), (figures, imbalances) = figures_on(1), figures_on(3)
    assert all(figures["check"] + figures["diagnose"])
    for name, values in figures.items():
        assert values == pytest.approx(expected[name], rel=1e-8), name
    assert imbalances and max(imbalances) < 1.25


def test_ranks_agree_on_actuators_and_boundary_controls():
    alone, shared = (figures_on(ranks, "controls_on_ranks.py") for ranks in (1, 2))
    assert shared[-1] and shared == pytest.approx(alone, rel=1e-6)


def test_ranks_agree_on_flow_rates_and_developed_pressures():
    alone, shared = (figures_on(ranks, "inlets_on_ranks.py") for ranks in (1, 3))
    assert alone[1] < 0 and shared == pytest.approx(alone, rel=1e-4)


def test_a_run_resumes_on_other_numbers_of_ranks(cli):
    case = ["run", "cylinder", *sets("mesh.size=0.15", "adapt.goal=energy")]
    assert cli(*case, "--out", "whole", *sets("adapt.max_levels=4"))[0] == 0
    assert cli(*case, *sets("adapt.max_levels=1"))[0] == 0
    done = launch([*NSCTRL, *case, "--resume", *sets("adapt.max_levels=3")], ranks=2)
    assert done.returncode == 0, done.stderr
    assert (
        done.stdout.count("The run stopped") == 1 and "Option left" not in done.stdout + done.stderr
    )
    assert cli(*case, "--resume", *sets("adapt.max_levels=4"))[0] == 0
    same_history(read_history(Path("cylinder-results")), read_history(Path("whole")))


@pytest.mark.parametrize(
    "assignment",
    [
        "flow.viscocity=1",
        "mesh.file=cut.msh",
        'flow.force=["sqrt(x + y - 0.1)", 0]',
        "control.region=x > 2",
    ],
)
def test_bad_input_is_reported_once(tmp_path, assignment):
    (tmp_path / "cut.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9\n$EndNodes\n$EndElements\n"
    )
    done = launch([*NSCTRL, "run", "vortex", "--set", assignment], ranks=2, cwd=tmp_path)
    assert (
        done.returncode == 2
        and done.stderr.count("nsctrl: error") == 1
        and "Traceback" not in done.stderr
    )
