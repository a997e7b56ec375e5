"""Reload a run as Firedrake Functions: python reload_solution.py vortex-results"""

import sys

import firedrake as fd
from firedrake.petsc import PETSc

import nsctrl


def main(folder):
    stored = nsctrl.load(folder)
    misfit = fd.norm(stored.observation_region * (stored.velocity - stored.target))
    effort = fd.norm(stored.control)
    PETSc.Sys.Print(f"cost {stored.cost:.6g}: misfit {misfit:.4g}, control {effort:.4g}")
    return misfit, effort


if __name__ == "__main__":
    main(sys.argv[1])
