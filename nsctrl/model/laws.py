"""Checks of a viscosity and of a user's own terms, which may depend on the state."""

from collections.abc import Collection, Mapping, Sequence

import firedrake as fd
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..errors import InputError, positive, unknown_name
from ..fem import expressions
from ..fem.coordinates import Coordinates
from ..physics.state import VELOCITY
from ..physics.term import Term
from ..physics.written import Law, WrittenTerm, written

# A viscosity once it is checked: a number, {"guess": ...} for one that is fitted, or a `Law`.
CheckedViscosity = float | dict[str, float] | Law


def checked_viscosity(
    name: str, given: object, coordinates: Coordinates, scalars: Collection[str]
) -> CheckedViscosity:
    """Return a user's viscosity as a positive number, a guess to be fitted, or a `Law`.

    UFL of the position and functions of the state become a `Law`. `name` is the argument's, for
    messages, and `scalars` has the names of the problem's scalars.
    """
    if isinstance(given, Mapping):
        if list(given) != ["guess"]:
            raise InputError(f"a viscosity to be fitted has the one key 'guess', not {list(given)}")
        return {"guess": positive("the viscosity's guess", given["guess"])}
    if isinstance(given, Expr):
        is_number = isinstance(given, fd.Function) and given.ufl_element().family() == "Real"
        if extract_domains(given) and not is_number:
            of_position = given
            given = written(name, lambda _: of_position, coordinates, scalars)
    elif callable(given) and not isinstance(given, Law):
        given = written(name, given, coordinates, scalars)
    if not isinstance(given, Law):
        return positive(name, given)
    expressions.scalar(name, given.expression, coordinates.mesh)
    _check_suits(name, given, coordinates, scalars)
    return given


def divided(viscosity: CheckedViscosity, density: float) -> CheckedViscosity:
    """Return the kinematic viscosity μ/ρ of a dynamic one, be it a number, a guess or a `Law`."""
    if isinstance(viscosity, Law):
        return viscosity.moved(lambda expression: expression / fd.Constant(density))
    if isinstance(viscosity, dict):
        return {"guess": viscosity["guess"] / density}
    return viscosity / density


def checked_terms(
    given: object, coordinates: Coordinates, scalars: Collection[str]
) -> tuple[WrittenTerm, ...]:
    """Return a user's `Term`s as checked `WrittenTerm`s, which can move to other meshes."""
    if not isinstance(given, Sequence | None) or isinstance(given, str):
        raise InputError(f"terms must be a list of nsctrl.Term, not {given!r}")
    return tuple(_checked_term(term, coordinates, scalars) for term in given or ())


def _checked_term(term: object, coordinates: Coordinates, scalars: Collection[str]) -> WrittenTerm:
    """Return one user's `Term` as a `WrittenTerm`, with its field and its shapes checked."""
    if not isinstance(term, Term):
        raise InputError(f"each of terms must be an instance of an nsctrl.Term, not {term!r}")
    name = term.name if isinstance(term, WrittenTerm) else type(term).__name__
    if term.field not in (VELOCITY, *scalars):
        raise unknown_name(f"field of the term {name}", term.field, [VELOCITY, *scalars])
    if not isinstance(term, WrittenTerm):
        flux = written(f"the flux of {name}", term.flux, coordinates, scalars)
        source = written(f"the source of {name}", term.source, coordinates, scalars)
        term = WrittenTerm(name, term.field, flux, source)
    if not term.laws:
        raise InputError(f"the term {name} gives neither a flux nor a source")
    size = coordinates.space_dimension
    shape = (size,) * (term.field == VELOCITY)
    for kind, law, wanted in (
        ("flux", term.flux_law, (*shape, size)),
        ("source", term.source_law, shape),
    ):
        if law is not None:
            _check_suits(f"the {kind} of {name}", law, coordinates, scalars)
            expression = law.expression
            if kind == "source" and shape and expression.ufl_shape == (coordinates.components,):
                expression = coordinates.lifted(expression)
            expressions.checked(f"the {kind} of {name}", expression, wanted, coordinates.mesh)
    return term


def _check_suits(name: str, law: Law, coordinates: Coordinates, scalars: Collection[str]) -> None:
    """Raise InputError if a law needs a scalar or coordinates that this problem does not have.

    That can happen to a law that comes from another problem.
    """
    if missing := law.reads - {VELOCITY, *scalars}:
        raise InputError(f"{name} depends on {min(missing)!r}, which is no scalar of this problem")
    if len(law.values[VELOCITY]) != coordinates.space_dimension:
        raise InputError(f"{name} was written for other coordinates. Give it again.")
