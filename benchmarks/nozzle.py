"""Find the flow rate in the FDA's nozzle from measured profiles, and predict each from the others.

ci/with-firedrake python benchmarks/nozzle.py PROFILES.csv

The table has the columns x, y and u in SI units, with x from the sudden expansion. The data are
those at Re 500 of Hariharan and Malinauskas, doi:10.17917/C78G69.
"""

import sys

import numpy as np

import nsctrl

RATE = 5.20624e-6
# The length that a run without it asks for.
CORRELATION = 3e-3


def problem(points, velocities, alpha):
    nozzle = nsctrl.load_case("nozzle").problem
    return nozzle.replace(
        boundaries={"outlet": nsctrl.Outflow()},
        actuators={"rate": nsctrl.Actuator(boundary="inlet", flow_rate=1)},
        target=nsctrl.MeasuredTarget(points, velocities, noise="unknown", correlation=CORRELATION),
        alpha=alpha,
    )


def interpolated(points, u, before, place, after):
    """Linearly in x between two profiles, at the radii of a third."""
    here = points[points[:, 0] == place, 1]
    ends = [
        np.interp(here, points[rows, 1], u[rows]) for rows in points[:, 0] == [[before], [after]]
    ]
    return ends[0] + (place - before) / (after - before) * (ends[1] - ends[0])


def main(path):
    *points, u = np.loadtxt(path, delimiter=",", skiprows=1).T
    points, velocities = np.column_stack(points), np.column_stack([u, np.nan * u])
    places, errors = np.unique(points[:, 0]), {}
    for alpha in (None, "auto"):
        whole = nsctrl.solve_adaptive(problem(points, velocities, alpha), max_dofs=60_000).solution
        found, rate = nsctrl.uncertainty(whole, maps=False), whole.amplitudes["rate"]
        print(
            f"alpha {alpha}: the rate is off by {rate / RATE - 1:+.1%}, with a deviation of "
            f"{found.amplitude_deviations['rate'] / RATE:.1%}. The pressure drop is "
            f"{whole.quantities['pressure_drop']:.1f} Pa, with a deviation of "
            f"{found.quantity_deviations['pressure_drop']:.1f} Pa.",
            flush=True,
        )
        for before, place, after in zip(places, places[1:], places[2:], strict=False):
            is_held = points[:, 0] == place
            fewer = problem(points, np.where(is_held[:, None], np.nan, velocities), alpha)
            fitted = nsctrl.solve_adaptive(fewer, max_dofs=30_000).solution.fit.fitted[is_held, 0]
            guesses = {alpha: fitted, "linear": interpolated(points, u, before, place, after)}
            for kind, guess in guesses.items():
                misses = (guess - u[is_held])[~np.isnan(fitted)]
                errors.setdefault(place, {})[kind] = 1000 * np.mean(misses**2) ** 0.5
    print("| x, mm | error in mm/s: interpolated | the rate alone | with a body force |")
    for place, own in errors.items():
        print(f"| {1000 * place:g} | {own['linear']:.1f} | {own[None]:.1f} | {own['auto']:.1f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
