"""The context in which the linear solvers run."""

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

from ..errors import InputError
from ..isolation import petsc_options
from ..linear.presets import PRESETS
from ..optimality.state import StateEquation


@contextmanager
def solving(*states: StateEquation) -> Iterator[None]:
    """Set the PETSc options inside this context, and free the states' factorisations on leaving it.

    A PETSc error becomes an InputError if the user gave `petsc_options`.
    """
    options = states[0].flow.settings.petsc_options
    with petsc_options({**PRESETS, **options}):
        try:
            yield
        except PETSc.Error as error:
            for state in states:
                state.linear.abandon()
            if not options:
                raise
            reason = str(error).strip().splitlines()[-1].partition("] ")[2]
            raise InputError(
                f"PETSc failed with petsc_options {dict(options)}: {reason}"
            ) from error
        finally:
            for state in states:
                state.linear.release()
