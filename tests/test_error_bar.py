"""The bar around the cost, the stopping rules, and how both are shown."""

import json
from importlib import import_module
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, bundled, channel, curl, manufactured_ball, sets, stirred, vortex

import nsctrl
from nsctrl.fem.quadrature import data_measure
from nsctrl.flow.discrete_flow import DiscreteFlow
from nsctrl.problem.manufactured import exact_control, flow_of, target_of
from nsctrl.settings import Settings
from nsctrl.text.digits import with_bar
from nsctrl.transfer.curving import following_geometry

# From NGSolve, with curved cells of high degree on a mesh that fits the regions.
CYLINDER = 1.12091e-4


@pytest.mark.slow
@pytest.mark.parametrize("degree, most", [(2, 70_000), (3, 30_000)])
def test_cylinder_stops_at_the_accuracy_that_was_asked(degree, most):
    problem, options = nsctrl.load_case("cylinder", f"discretization.degree={degree}")
    for accuracy in (1e-2, 1e-3, 1e-4):
        result = nsctrl.solve_adaptive(problem, **options | {"accuracy": accuracy})
        assert result.status == "tolerance" and not result.estimate.not_estimated
        assert result.solution.cost == pytest.approx(CYLINDER, rel=accuracy)
    assert result.solution.ndof <= most
    assert all(abs(row.cost - CYLINDER) < row.cost_bar for row in result.history)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lid", "measured"])
def test_the_bar_covers_the_error_of_a_far_finer_run(name, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    benchmark = import_module("error_bar")
    monkeypatch.setitem(benchmark.SIZES, 2, (4000, 30_000))
    benchmark.write_inputs(tmp_path)
    rows, errors, _ = benchmark.compare(tmp_path / f"{name}.toml")
    assert all(abs(error) < row.cost_bar for row, error in zip(rows, errors, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("dimension, levels", [(2, 6), (3, 2)])
def test_the_bar_covers_an_exact_cost_on_a_curved_domain(dimension, levels):
    problem = manufactured_ball(dimension)
    result = nsctrl.solve_adaptive(problem, goal="cost", tolerance=0, max_levels=levels)
    fine = following_geometry(result.solution.problem, 8)[0]
    misfit = fine.exact.velocity - target_of(DiscreteFlow(flow_of(fine), Settings()))
    density = misfit**2 + fine.alpha * exact_control(fine) ** 2
    exact = fd.assemble(density / 2 * data_measure(fine.mesh))
    assert all(abs(row.cost - exact) < row.cost_bar for row in result.history)
    assert result.estimate.cost_error == pytest.approx(exact - result.solution.cost, rel=0.3)


def test_the_bar_counts_data_that_the_mesh_does_not_resolve():
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    spot = fd.exp(-((x - 0.43) ** 2 + (y - 0.58) ** 2) / 0.02**2)
    result = nsctrl.solve_adaptive(stirred(mesh, target=(spot, 0), lower=0, upper=0), accuracy=1e-6)
    errors = np.array([np.pi * 0.02**2 / 4 - row.cost for row in result.history])
    assert result.status == "tolerance" and abs(errors[0]) > 1e-3 * result.solution.cost
    assert (np.abs(errors) < [row.cost_bar for row in result.history]).all()


@pytest.mark.slow
def test_a_cost_that_is_zero_or_tends_to_it_stops():
    problem = channel()
    problem = problem.replace(target=problem.boundaries["left"].value)
    for options in ({}, {"accuracy": 1e-4}):
        result = nsctrl.solve_adaptive(problem, **options)
        assert (result.status, len(result.history)) == ("tolerance", 1)
    assert nsctrl.solve_adaptive(vortex(4, target=0), accuracy=1e-4).status == "tolerance"

    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    flow = curl((fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2)
    force = -fd.div(fd.grad(flow)) + fd.grad(flow) * flow
    result = nsctrl.solve_adaptive(
        stirred(mesh, viscosity=1, target=flow, force=force), accuracy=1e-3
    )
    assert result.status == "tolerance" and len(result.history) > 2
    assert result.solution.cost < result.estimate.cost_bar < 1e-6


def test_the_default_tolerance_is_relative_and_a_given_one_is_absolute():
    problem = vortex(4)
    faint = problem.replace(target=1e-9 * problem.target)
    assert nsctrl.solve_adaptive(faint, max_levels=2).status == "max_levels"
    assert len(nsctrl.solve_adaptive(faint, tolerance=1e-3).history) == 1
    options = nsctrl.load_case("vortex", "adapt.goal=energy").options | {"max_levels": 2}
    assert options["tolerance"] == 1e-3
    assert nsctrl.solve_adaptive(faint, **options).status == "max_levels"
    history = nsctrl.solve_adaptive(faint, goal="cost").history
    assert [row.cost_bar <= 1e-3 * row.cost for row in history[-2:]] == [False, True]


def test_a_loose_tolerance_does_not_cut_an_accuracy_short():
    for tolerance in (0, 1):
        result = nsctrl.solve_adaptive(vortex(4), accuracy=3e-3, tolerance=tolerance)
        assert result.status == "tolerance"
        assert result.estimate.cost_bar < 3e-3 * result.solution.cost


@pytest.mark.parametrize(
    "value, bar, text",
    [
        (1.120912e-4, 1.7e-8, "1.1209e-4 ± 0.0002e-4"),
        (5.579532, 3e-5, "5.57953 ± 0.00004"),
        (9.9996, 2.1e-3, "10.000 ± 0.003"),
        (2e-20, 7.2e-18, "0 ± 8e-18"),
        (0.0, 0.0, "0 ± 0"),
    ],
)
def test_a_cost_is_printed_to_its_right_digits(value, bar, text):
    assert with_bar(value, bar) == text


def test_the_printed_interval_holds_the_exact_one():
    rng = np.random.default_rng(0)
    for value, share in zip(rng.lognormal(0, 9, 500), 10 ** rng.uniform(-9, 1, 500), strict=True):
        middle, width = map(float, with_bar(value, share * value).split(" ± "))
        assert abs(middle - value) + share * value <= width * (1 + 1e-6) < 3 * share * value


@pytest.mark.slow
def test_the_summary_and_the_report_give_the_bar_and_what_it_leaves_out(cli, tmp_path):
    angles = np.linspace(0, 2 * np.pi, 17)[:-1]
    outline = (0.5 + 0.5 * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()
    case = sets(f"mesh.outline={outline}", "mesh.size=0.3", "adapt.accuracy=1e-2")
    status, output, _ = cli("run", "vortex", *case)
    summary = json.loads(Path("vortex-results/summary.json").read_text())
    assert status == 0 and summary["status"] == "tolerance"
    (source,) = summary["not_estimated"]
    for text in (output, Path("vortex-results/report.html").read_text()):
        words = " ".join(text.split())
        assert with_bar(summary["cost"], summary["cost_bar"]) in words
        assert source[-40:] in words
    assert not nsctrl.estimate(nsctrl.solve(bundled("lshape"))).not_estimated
