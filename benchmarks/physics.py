"""Check axisymmetry, scalars, viscosity laws and resistance, and print tables.

    ci/with-firedrake python benchmarks/physics.py [rates] [references] [bars] [NAME...]

`rates` fits them to manufactured solutions, and checks the derivatives against pyadjoint.
`references` compares with outside values. `bars` holds each level's bar against a finer run of
degree 3. The cases are in physics/, and a NAME picks among them.
"""

import sys
from pathlib import Path

import firedrake as fd
import numpy as np

import nsctrl

CASES = Path(__file__).with_suffix("")
KINDS = [("axisymmetric",), ("axisymmetric", "swirl"), ("heat",), ("thinning",), ("porous",)]
KINDS.append(("axisymmetric", "swirl", "heat", "thinning", "porous"))
MAX_DOFS, REFERENCE_DOFS = 30_000, 100_000


def manufactured(cells, kinds):
    """A smooth optimum on the unit square, with these kinds of physics."""
    mesh = fd.UnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(mesh)
    about_axis, swirl, heat = (kind in kinds for kind in ("axisymmetric", "swirl", "heat"))

    def velocity(f, turning):
        if about_axis:
            return fd.as_vector([2 * f + y * f.dx(1), -y * f.dx(0)] + [y * turning] * swirl)
        return fd.as_vector([f.dx(1), -f.dx(0)])

    def thinning(state):
        by_heat = fd.exp(-0.3 * state["T"]) if heat else 1
        return (0.2 + 0.3 * (1 + state.shear_rate**2) ** -0.25) * by_heat

    # About an axis, a smooth field is even in the radius.
    even = y * y if about_axis else y
    bump = 4 * x * (1 - x) * (1 - y * y if about_axis else 4 * y * (1 - y))
    exact = nsctrl.ExactSolution(
        velocity(0.5 * fd.sin(x + even), fd.cos(x + even)),
        fd.cos(2 * x + even),
        velocity(0.02 * bump**2 * fd.exp(x), 0.1 * bump),
        0.1 * fd.sin(x - 2 * even),
        scalars={"T": fd.sin(2 * x + even)} if heat else {},
        adjoint_scalars={"T": 0.1 * bump * fd.exp(x)} if heat else {},
    )
    return nsctrl.ControlProblem(
        mesh,
        viscosity=thinning if "thinning" in kinds else 0.5,
        alpha=0.1,
        exact=exact,
        axisymmetric=about_axis,
        swirl=swirl,
        scalars={"T": nsctrl.Scalar(0.1, buoyancy=(1, 0, 0)[: 2 + swirl])} if heat else {},
        terms=[nsctrl.Resistance(3 + x)] * ("porous" in kinds),
    )


def orders(kinds):
    """The order in h of each error and of the estimator, between 8 and 16 cells across."""
    options = {"marking": "uniform", "max_levels": 2, "tolerance": 0}
    coarse, fine = (
        row.as_dict() for row in nsctrl.solve_adaptive(manufactured(8, kinds), **options).history
    )
    columns = [column for column in fine if column.startswith("error_") or column == "estimator"]
    return {column: np.log2(coarse[column] / fine[column]) for column in columns}


def rates(_):
    print("| physics | least order | estimator's order | gradient check |")
    for kinds in KINDS:
        found, check = orders(kinds), nsctrl.check_gradient(manufactured(4, kinds))
        estimator, passed = found.pop("estimator"), "passes" if check.passed else f"fails: {check}"
        print(
            f"| {', '.join(kinds)} | {min(found.values()):.2f} | {estimator:.2f} | {passed} |",
            flush=True,
        )


def run(name, *overrides):
    path = CASES / f"{name}.toml"
    problem, options = nsctrl.load_case(path if path.exists() else name, *overrides)
    return nsctrl.solve_adaptive(problem, **options)


def column(name):
    return lambda result: [
        (getattr(result.history[-1], name), getattr(result.history[-1], f"{name}_bar"))
    ]


def nusselt(factor):
    """From the heat that a segment takes, and the heat that the flow carries in it."""

    def of(result):
        ((heat, heat_bar),), ((carried, bar),) = (
            column(f"quantity_{n}")(result) for n in ("heat", "carried")
        )
        value = -factor * heat / carried
        return [(value, value * (heat_bar / abs(heat) + bar / carried))]

    return of


def along_the_axis(result):
    """Places on y = 0 in order, and the velocity along it there."""
    velocity, (low, high) = (
        result.solution.velocity,
        np.percentile(result.solution.mesh.coordinates.dat.data_ro[:, 0], [0, 100]),
    )
    x = np.linspace(low, high, 5801)[1:-1]
    points = np.column_stack([x, np.full_like(x, 1e-9 * (high - low))])
    return x, fd.PointEvaluator(result.solution.mesh, points).evaluate(velocity)[:, 0]


def stagnation_points(result):
    x, u = along_the_axis(result)
    return [(place, None) for place in x[1:][(u[1:] * u[:-1] < 0) & (x[1:] > 0.05)]]


def speeds_at(*places):
    return lambda result: [(speed, None) for speed in np.interp(places, *along_the_axis(result))]


def onset(result):
    """The Reynolds number at which the growth rate is zero, by a secant from 212 to 214."""
    found = [
        nsctrl.stability(
            nsctrl.solve(
                result.solution.problem.replace(viscosity=1 / reynolds),
                initial=result.solution,
                degree=3,
            )
        )
        for reynolds in (212, 214)
    ]
    assert all(one.wavenumber == 1 for one in found)
    slope = (found[1].eigenvalue.real - found[0].eigenvalue.real) / 2
    return [(212 - found[0].eigenvalue.real / slope, found[0].growth_rate_bar / slope)]


def joined(*readers):
    return lambda result: [pair for read in readers for pair in read(result)]


PLATES = "mesh.axisymmetric=false", "boundary.inlet.flow_rate=1", "scalar.T.diffusivity=0.01"
NOZZLE_PLACES = -0.048, -0.02, 0, 0.032, 0.06, 0.08
# A mesh is refined for its quantities, so one must stand for the speeds along the axis.
ON_THE_AXIS = 'quantity.jet={kind = "integral", integrand = "u*exp(-(y/4e-4)^2)"}'
# Each case, its overrides, what reads its values and their bars, and the outside values.
REFERENCES = [
    ("sphere", (), column("quantity_drag"), [1.092765]),
    ("sphere", ("flow.viscosity=1/212", "adapt.max_dofs=15000"), onset, [212.75]),
    ("turning-lid", ("adapt.accuracy=1e-5",), stagnation_points, [0.420, 0.775, 0.955, 1.117]),
    ("nozzle", (), column("quantity_pressure_drop"), [281.0]),
    (
        "nozzle",
        (ON_THE_AXIS, "adapt.accuracy=1e-5"),
        speeds_at(*NOZZLE_PLACES),
        [0.188, 0.6758, 0.7487, 0.6657, 0.5702, 0.5051],
    ),
    ("heated-cylinder", (), column("quantity_nusselt"), [3.173132]),
    ("cooling", (), joined(column("amplitude_shoulders"), column("cost")), [-0.14174, -4.485011]),
    *(
        ("heated-cavity", (f"definitions.Ra=1e{power}",), column("quantity_nusselt"), [value])
        for power, value in zip(range(3, 7), (1.1178, 2.2448, 4.5216, 8.8252), strict=True)
    ),
    ("hot-pipe", (), nusselt(1 / 0.005), [3.656793]),
    ("hot-pipe", PLATES, nusselt(4 / 0.01), [7.540701]),
    (
        "thinning-channel",
        ("adapt.accuracy=1e-6",),
        joined(column("quantity_flow"), speeds_at(1.5)),
        [5.00239919, 3.33950001],
    ),
    ("thinning-cylinder", (), column("quantity_drag"), [7.459431]),
]
UNSEEN = "filter", "stenosis", "electrode", "mixer", "warm-oil"


def references(names):
    print("| case | nsctrl | its bar | outside | difference |")
    for name, overrides, read, values in REFERENCES:
        if name in (names or [name]):
            result = run(name, "adapt.accuracy=1e-4", "discretization.degree=3", *overrides)
            for (ours, bar), theirs in zip(read(result), values, strict=True):
                shown = "" if bar is None else f"{bar:.1e}"
                print(
                    f"| `{name}` | {ours:.7g} | {shown} | {theirs} | {ours - theirs:.1e} |",
                    flush=True,
                )


def bars(names):
    print("| case | quantity | true value | its own bar | levels | covered | least | median |")
    for name in names or UNSEEN:
        options = "adapt.goal=cost", "adapt.tolerance=0"
        rows = run(name, *options, f"adapt.max_dofs={MAX_DOFS}").history
        finer = run(name, *options, f"adapt.max_dofs={REFERENCE_DOFS}", "discretization.degree=3")
        for key, truth in finer.solution.quantities.items():
            pairs = np.array(
                [[getattr(row, f"quantity_{key}{end}") for end in ("", "_bar")] for row in rows]
            )
            ratios = pairs[:, 1] / np.abs(pairs[:, 0] - truth)
            own = finer.estimate.quantity_bars[key] / abs(truth)
            print(
                f"| `{name}` | {key} | {truth:.7g} | {own:.0e} | {len(rows)} "
                f"| {(ratios >= 1).sum()} | {ratios.min():.2f} | {np.median(ratios):.2f} |",
                flush=True,
            )


def main(words):
    parts = {"rates": rates, "references": references, "bars": bars}
    for part in [word for word in words if word in parts] or parts:
        parts[part]([word for word in words if word not in parts])


if __name__ == "__main__":
    main(sys.argv[1:])
