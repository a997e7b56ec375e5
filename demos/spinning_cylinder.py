"""Find the spin at which the cylinder of the DFG channel has no lift."""

import firedrake as fd
from firedrake.petsc import PETSc

import nsctrl


def main(accuracy=1e-4):
    channel = nsctrl.load_case("drag").problem
    x, y = fd.SpatialCoordinate(channel.mesh)
    problem = channel.replace(
        quantities={
            "drag": nsctrl.Force("cylinder", (1, 0), scale=500),
            "lift": nsctrl.Force("cylinder", (0, 1), scale=500, weight=1, target=0),
        },
        actuators={
            "spin": nsctrl.Actuator(
                boundary="cylinder", velocity=((0.2 - y) / 0.05, (x - 0.2) / 0.05)
            )
        },
    )
    row = nsctrl.solve_adaptive(problem, degree=3, accuracy=accuracy).history[-1]
    PETSc.Sys.Print(f"{row.ndof:,} unknowns")
    PETSc.Sys.Print(f"wall speed {row.amplitude_spin:.5e} ± {row.amplitude_spin_bar:.0e}")
    PETSc.Sys.Print(f"drag {row.quantity_drag:.6f} ± {row.quantity_drag_bar:.0e}")
    return row


if __name__ == "__main__":
    main()
