"""The flow solver against Schäfer and Turek's benchmark DFG 2D-1."""

import firedrake as fd
from firedrake.petsc import PETSc

import nsctrl

PUBLISHED = {"drag": 5.57953523, "lift": 0.01061895, "pressure difference": 0.11752017}


def main(refinements=2):
    case = nsctrl.load_case("cylinder").problem
    mesh = case.mesh
    for _ in range(refinements):
        # The new cells on the cylinder are curved to Netgen's circle.
        mesh = mesh.refine_marked_elements(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1))
    x, y = fd.SpatialCoordinate(mesh)
    inflow = nsctrl.Velocity((1.2 * y * (0.41 - y) / 0.41**2, 0))
    problem = nsctrl.ControlProblem(
        mesh,
        viscosity=1e-3,
        alpha=1,
        target=0,
        boundaries={"inlet": inflow, "outlet": nsctrl.Outflow()},
    )
    flow = nsctrl.solve_flow(problem)
    u, p = flow.velocity, flow.pressure

    # The force is the momentum equation's residual, tested with a field that is 1 on the cylinder.
    near = fd.conditional((x - 0.2) ** 2 + (y - 0.2) ** 2 < 0.1**2, 1, 0)
    values = {}
    for name, direction in {"drag": (1, 0), "lift": (0, 1)}.items():
        v = fd.Function(u.function_space()).interpolate(near * fd.Constant(direction))
        residual = (
            1e-3 * fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(fd.grad(u) * u, v) - p * fd.div(v)
        )
        values[name] = -2 * fd.assemble(residual * fd.dx) / (0.2**2 * 0.1)
    front, back = fd.PointEvaluator(mesh, [(0.15, 0.2), (0.25, 0.2)]).evaluate(p)
    values["pressure difference"] = front - back

    errors = {name: values[name] / PUBLISHED[name] - 1 for name in values}
    for name in values:
        PETSc.Sys.Print(f"{name:20}{values[name]:12.8f}{errors[name]:+9.3%}")
    return errors


if __name__ == "__main__":
    main()
