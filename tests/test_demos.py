"""Every demo at a small size. `test_NAME` belongs to demos/NAME.py."""

import json
from importlib import import_module

import numpy as np
import pytest
from helpers import ROOT, sets
from manual import commands

import nsctrl


@pytest.fixture
def demo(request, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "demos")
    monkeypatch.chdir(tmp_path)
    return import_module(request.node.name.removeprefix("test_")).main


def test_every_demo_has_a_test():
    """Those that the manual gives as commands run in test_manual.py."""
    demos = [path.stem for path in (ROOT / "demos").glob("[!_]*.py")]
    untested = {f"python demos/{name}.py" for name in demos if f"test_{name}" not in globals()}
    assert demos and untested <= set(commands())


def test_scipy_optimiser(demo):
    theirs, ours = demo(cells=3)
    assert theirs == pytest.approx(ours, rel=1e-6)


def test_tao_optimiser(demo):
    theirs, ours = demo(cells=3)
    assert theirs == pytest.approx(ours, rel=1e-6)


def test_l_curve(demo, tmp_path):
    misfit, control = demo(cells=8).T
    assert (np.diff(misfit) < 0).all() and (np.diff(control) > 0).all()
    assert (tmp_path / "l_curve.png").exists()


def test_watch_and_stop(demo):
    result = demo(change=1e-3)
    costs = np.array([row.cost for row in result.history])
    assert result.status == "interrupted"
    assert list(np.abs(costs[1:] / costs[:-1] - 1) < 1e-3) == [False] * (len(costs) - 2) + [True]


def test_reload_solution(demo, cli):
    assert cli("run", "vortex", *sets("adapt.max_levels=1"))[0] == 0
    misfit, effort = demo("vortex-results")
    assert (misfit**2 + 1e-3 * effort**2) / 2 == pytest.approx(
        nsctrl.load("vortex-results").cost, rel=5e-3
    )


@pytest.mark.slow
def test_dfg_benchmark(demo):
    result, published = demo(), import_module("dfg_benchmark").PUBLISHED
    for name, accuracy in {"drag": 1e-6, "lift": 1e-4}.items():
        assert result.solution.quantities[name] == pytest.approx(published[name], rel=accuracy)
        for row in result.history:
            error = getattr(row, f"quantity_{name}") - published[name]
            assert abs(error) < getattr(row, f"quantity_{name}_bar")


@pytest.mark.slow
def test_spinning_cylinder(demo):
    row = demo(accuracy=1e-3)
    assert abs(row.amplitude_spin - 4.542e-4) < row.amplitude_spin_bar + 1e-7 < 6e-7
    assert abs(row.quantity_drag - 5.57958) < row.quantity_drag_bar + 1e-5


@pytest.mark.slow
def test_blowing(demo):
    """Meshes of this size differ by a percent or two, for the body's corners."""
    assert demo(sizes=[0.025], accuracy=None)[0.025] == pytest.approx((2.9236, 1.7103), rel=0.02)


@pytest.mark.slow
def test_measured_target(demo):
    errors = demo(cells=10, samples=(6, 12, 24))
    assert errors[0] > 2 * errors[1] > 4 * errors[2] and errors[2] < 0.02


@pytest.mark.slow
def test_cad_duct(demo, cli, tmp_path):
    demo()
    assert cli("run", "duct.toml", *sets("adapt.max_levels=2"))[0] == 0
    summary = json.loads((tmp_path / "duct-results" / "summary.json").read_text())
    assert summary["level"] == 1 and summary["cost"] < 0.3 * summary["uncontrolled"]["cost"]


@pytest.mark.slow
def test_cost_error(demo):
    findings = demo(max_dofs=24_000, accuracy=1e-4)
    assert all(0.7 < ratio < 1.4 for ratios, _ in findings.values() for ratio in ratios)
    needed = findings["small region"][1]
    assert needed["cost"] < needed["paper"]


@pytest.mark.slow
def test_higher_degree(demo):
    plain, better = demo([(2, 0, 5), (3, 1, 3)])
    assert better < plain / 10
