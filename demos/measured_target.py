"""Sample a controlled flow into tables, and recover it from them. One rank only."""

import tempfile
from pathlib import Path

import firedrake as fd
import numpy as np

import nsctrl


def main(cells=24, samples=(6, 12, 24, 48)):
    problem = nsctrl.load_case("vortex", f"mesh.cells={cells}").problem
    known, errors = nsctrl.solve(problem).velocity, []
    for n in samples:
        points = np.mgrid[0 : 1 : n * 1j, 0 : 1 : n * 1j].reshape(2, -1).T
        rows = np.hstack([points, fd.PointEvaluator(problem.mesh, points).evaluate(known)])
        with tempfile.TemporaryDirectory() as folder:
            table = Path(folder) / "piv.csv"
            np.savetxt(table, rows, delimiter=",", header="x,y,u,v", comments="")
            target = nsctrl.read_table(table)
        recovered = nsctrl.solve(problem.replace(target=target, alpha=1e-5, lower=-4, upper=4))
        errors.append(fd.errornorm(known, recovered.velocity) / fd.norm(known))
        print(f"{n:3} x {n:<3} samples: the flow is recovered to {errors[-1]:.2%}")
    return errors


if __name__ == "__main__":
    main()
