"""Blow through a body's sides to calm its wake: the set-up of multiphenicsx's tutorial 7a."""

import firedrake as fd
from firedrake.petsc import PETSc
from netgen import occ

import nsctrl


def geometry():
    channel = occ.Rectangle(2, 1).Face()
    channel.edges.name = "side"
    channel.edges.Min(occ.X).name, channel.edges.Max(occ.X).name = "inlet", "outlet"
    pen = occ.MoveTo(0.9, 0.4).Line(0.35, name="slots").Rotate(90).Line(0.2, name="base")
    body = pen.Rotate(90).Line(0.35, name="slots").Arc(0.1, 180, name="nose").Face()
    pen = occ.MoveTo(1.25, 0.4).LineTo(1.8, 0.2).LineTo(1.8, 0.8).LineTo(1.25, 0.6)
    wake = pen.Close().Face()
    wake.name = "wake"
    return occ.OCCGeometry(occ.Glue([channel - body - wake, wake]), dim=2)


def problem_on(mesh):
    # The penalty is 0.005∫(g′)² alone, and the flow is Stokes flow: both are limits.
    slots = nsctrl.BoundaryControl(1e-8, smoothing=1e3, direction="normal")
    return nsctrl.ControlProblem(
        mesh,
        viscosity=1e6,
        boundaries={
            "inlet": nsctrl.Velocity((2.5, 0)),
            "side": nsctrl.Slip(),
            "outlet": nsctrl.Outflow(),
            "slots": nsctrl.Velocity(control=slots),
        },
        quantities={"enstrophy": nsctrl.Enstrophy("wake", weight=1)},
    )


def main(sizes=(0.05, 0.025, 0.0125), accuracy=1e-4):
    """The costs without and with control, on meshes of these sizes and then on adapted ones."""
    costs = {}
    for size in sizes:
        problem = problem_on(fd.Mesh(geometry().GenerateMesh(maxh=size)))
        costs[size] = nsctrl.solve_flow(problem).quantities["enstrophy"], nsctrl.solve(problem).cost
    if accuracy:
        controlled = problem_on(fd.Mesh(geometry().GenerateMesh(maxh=0.1)))
        walls = {key: part for key, part in controlled.boundaries.items() if key != "slots"}
        costs["adapted"] = tuple(
            nsctrl.solve_adaptive(problem, accuracy=accuracy).solution.cost
            for problem in (controlled.replace(boundaries=walls), controlled)
        )
    for mesh, (without, with_control) in costs.items():
        PETSc.Sys.Print(f"{mesh:<9}{without:.4f} without control, {with_control:.4f} with it")
    return costs


if __name__ == "__main__":
    main()
