"""The benchmarks run, at a small size. No time is judged."""

from importlib import import_module

import numpy as np
import pytest
from helpers import ROOT, kovasznay

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def benchmarks_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")


def test_the_peer_finds_our_cost():
    jobs = import_module("jobs").JOBS
    ours, theirs = (jobs[name][0]()["cost"] for name in ("vortex-297k", "nested-297k"))
    assert theirs == pytest.approx(ours, rel=1e-3)


def test_a_whole_command_is_timed():
    figures = import_module("jobs").command("vortex", "--set", "adapt.max_levels=1")
    assert figures["status"] == "max_levels" and figures["stability"] > 0


def test_the_quantities_bars_are_tabulated(monkeypatch, capsys):
    benchmark = import_module("quantity_bars")
    monkeypatch.setattr(benchmark, "MAX_DOFS", 1)
    monkeypatch.setattr(benchmark, "REFERENCE_DOFS", 1)
    benchmark.main(["baffle"])
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "quantity_" in line]
    assert [row[4:6] for row in rows] == [["1", "1"]] * 3
    assert all(1 < float(row[6]) < 10 for row in rows)


def test_an_ordinary_flow_gets_a_verdict(monkeypatch):
    benchmark = import_module("ordinary_flows")
    monkeypatch.setattr(benchmark, "CELLS_ACROSS", (2, 3))
    flows = [flow for half in benchmark.HALVES.values() for flow in half()]
    assert len(flows) == 30 and sum(bool(flow.control) for flow in flows) == 10
    cavity = next(flow for flow in flows if flow.name == "cavity-1")
    assert benchmark.compare(cavity) == (2, 2, "agree")


def test_the_reconstruction_that_is_timed_takes_the_noise_out_of_its_vectors(capsys):
    fit = import_module("reconstruction").one_size(200, levels=1)
    exact, _ = kovasznay(fit.points, 40)
    before, after = np.std(fit.measured - exact), np.std(fit.fitted - exact)
    assert fit.vectors_used == 200 and before == pytest.approx(0.05, rel=0.1) and after < before / 2
    seconds, gigabytes = map(float, capsys.readouterr().out.split())
    assert seconds > 0 and 0.1 < gigabytes < 100


def test_the_deviations_coverage_is_tabulated(capsys):
    import_module("deviations").study("channel", [0], range(2), says_correlation=True)
    cells = [cell.strip() for cell in capsys.readouterr().out.split("|")]
    assert cells[1:3] == ["channel", "0%"]
    # The errors of the force and of the pressure drop, in deviations.
    assert 0 < float(cells[6]) < 3 and 0 < float(cells[10]) < 3
