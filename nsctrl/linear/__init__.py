"""The linear solvers: one Krylov method, with factorisations or a multigrid cycle."""
