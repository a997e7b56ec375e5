"""Read and check a case file, without importing Firedrake."""

import hashlib
import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..errors import MEASURED, InputError, non_negative, unknown_name
from ..formats.text import decoded, matching, read_bytes
from ..settings import CHECKS, Settings, check_scalar_name, check_scenario_name
from .definitions import RESERVED, Definitions
from .scenarios import CHANGEABLE, check_definition_is_free, check_is_changeable, tables_at
from .schema import (
    DRAWN_KEYS,
    MESH_SOURCES,
    NAMED_TABLES,
    Check,
    Table,
    check_mesh_keys,
    check_named_keys,
    checks_by_table,
)

BUNDLED = Path(__file__).parent / "bundled"
_DEFAULTS: dict[str, Table] = {
    **{
        table: {key: value for key in keys if (value := getattr(Settings(), key)) is not None}
        for table, keys in CHECKS.items()
    },
    "mesh": {"curved": True},
    "objective": {"sparsity": 0.0},
    "control": {"lower": -float("inf"), "upper": float("inf")},
}
_DEFAULT_CELLS = 8
_QUOTED_PATH = re.compile(r"""(\b(?:file|facets|geometry)\s*=\s*)("[^"\n]*"|'[^'\n]*')""")


def bundled_cases() -> dict[str, Path]:
    """Return the path of each case file that comes with nsctrl, by the case's name."""
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"), key=lambda path: path.stem)}


def data_files_of(bundled_case: str) -> dict[str, Path]:
    """Return the path of each CSV file of measurements that comes with a bundled case, by name."""
    return {path.name: path for path in BUNDLED.glob(f"{bundled_case}-*.csv")}


@dataclass
class Case:
    """A case file that has been read and checked, with its overrides and defaults in `tables`.

    `source` is the path or the name that the user gave, and the case's paths are relative to
    `directory`. `text` is the file's content, and `overridden` has the keys that --set changed:
    both serve to locate errors. Each of the `scenarios` is a `Case` of its own, with its name as
    `scenario`.
    """

    name: str
    source: str
    directory: Path
    text: str
    overridden: list[tuple[str, ...]]
    tables: Table
    definitions: Definitions
    warnings: list[str] = field(default_factory=list)
    scenarios: dict[str, "Case"] = field(default_factory=dict)
    scenario: str | None = None

    @property
    def settings(self) -> Settings:
        """The `Settings` that the tables [discretization], [solver] and [adapt] give."""
        return Settings(
            **{key: value for table in CHECKS for key, value in self.tables[table].items()}
        )

    def path(self, name: str) -> Path:
        """Return the path of a file that the case names.

        A bundled case falls back on its own file of measurements, if the working folder has none.
        """
        path = self.directory / Path(name).expanduser()
        is_bundled = self.source in bundled_cases() and name in data_files_of(self.source)
        return BUNDLED / name if is_bundled and not path.exists() else path

    @contextmanager
    def at(self, *keys: str) -> Iterator[None]:
        """Prefix an InputError from the block with the case file and the line of these nested keys.

        For a key that was overridden, the prefix says --set in place of a line.
        """
        try:
            yield
        except InputError as error:
            reason, own = str(error), ("scenario", self.scenario or "", *keys)
            if self.scenario is not None:
                reason = f"scenario {self.scenario!r}: {reason}"
                keys = own if _line_of(self.text, own) or not keys else keys
            if keys and any(
                keys == changed[: len(keys)]
                for changed in self.overridden
                if len(keys) > 1 or len(changed) == 1
            ):
                raise InputError(f"{self.source}, --set: {reason}") from None
            line = _line_of(self.text, keys)
            raise InputError(f"{self.source}{f', line {line}' if line else ''}: {reason}") from None

    def identity(self) -> dict[str, object]:
        """Return the values, by dotted key, that a resumed run must share with the first.

        They are all but those of [solver] and [adapt], with a file's hash in place of its path.
        Defaults are left out, so that a key added in a later release changes nothing.
        """
        entries = {}
        for keys, value in _leaves(self.tables):
            is_default = len(keys) == 2 and _DEFAULTS.get(keys[0], {}).get(keys[1]) == value
            if keys[0] in ("solver", "adapt") or is_default:
                continue
            table = keys[2] if keys[0] == "scenario" else keys[0]
            if (
                table in ("mesh", "objective")
                and keys[-1] in ("file", "facets", "geometry")
                and "names" not in keys
            ):
                value = _digest(self.path(str(value)))
            entries[".".join(keys)] = _without_spaces(value)
        # The order matters: where two prescribed velocities meet, the first wins.
        moving = [
            name for name, keys in self.tables.get("boundary", {}).items() if "velocity" in keys
        ]
        return entries | ({"the order of the boundaries": moving} if len(moving) > 1 else {})


def _digest(path: Path) -> str:
    """Return the SHA-256 hash of a file, or of all the files that a pattern matches."""
    digest = hashlib.sha256()
    for file in matching(path):
        digest.update(read_bytes(file))
    return digest.hexdigest()


def _leaves(table: Table, keys: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], object]]:
    """Yield each value in nested tables that is not itself a table, after its path of keys."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*keys, key))
        else:
            yield (*keys, key), value


def _without_spaces(value: object) -> object:
    """Return a value with all whitespace removed from its text, also inside lists."""
    if isinstance(value, list):
        return [_without_spaces(part) for part in value]
    return "".join(value.split()) if isinstance(value, str) else value


def _line_of(text: str, keys: tuple[str, ...]) -> int | None:
    """Return the number of the first line of TOML that sets these nested keys, or None."""
    table: tuple[str, ...] = ()
    for number, line in enumerate(text.split("\n"), start=1):
        match = re.match(r'\s*(?:\[+((?:"[^"]*"|[^\]=,"])+)\]|([^=#]+)=)', line)
        if not match:
            continue
        parts = tuple(part.strip(" \t\"'") for part in (match[1] or match[2]).split("."))
        table, here = (parts, parts) if match[1] else (table, table + parts)
        if keys and here[: len(keys)] == keys:
            return number
    return None


def _with_slashes(quoted: str, directory: Path) -> str:
    r"""Return a quoted path with slashes for its Windows backslashes, which TOML takes for escapes.

    TOML's own \uXXXX escapes stay, unless the path exists with slashes in their place.
    """
    slashed = re.sub(r"\\+", "/", quoted)
    escaped = re.sub(r"(\\\\)+", "/", quoted)
    is_toml = quoted[0] == '"' and not re.search(r"\\(?!u[0-9A-Fa-f]{4}|U[0-9A-Fa-f]{8})", escaped)
    return escaped if is_toml and not os.path.exists(directory / slashed[1:-1]) else slashed


def read_case(source: str, overrides: Sequence[str] = ()) -> Case:
    """Read and check a case file or a bundled case, with overrides written TABLE.KEY=VALUE.

    Raise InputError for anything that can be seen to be wrong without a mesh.
    """
    path, directory = Path(source), Path(source).parent
    if not path.is_file():
        if source not in bundled_cases():
            reason = unknown_name("bundled case", source, bundled_cases())
            raise InputError(f"there is no case file {source}, and it is an {reason}")
        path, directory = bundled_cases()[source], Path()
    text, has_guessed_encoding = decoded(path)
    text = _QUOTED_PATH.sub(lambda m: m[1] + _with_slashes(m[2], directory), text)
    text = text.replace("\xa0", " ")  # Pasted from a web page or a word processor.
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " It is not in UTF-8, so save it as that." * has_guessed_encoding
        raise InputError(f"{source} is not valid TOML: {error}.{hint}") from None
    overridden = [_override(tables, assignment) for assignment in overrides]
    sets_goal = ("adapt", "goal") in overridden and ("adapt", "accuracy") not in overridden
    if sets_goal and tables["adapt"]["goal"] == "energy":
        tables["adapt"].pop("accuracy", None)  # An accuracy would imply the goal "cost".
    case = Case(path.stem, source, directory, text, overridden, tables, Definitions())
    if has_guessed_encoding and (
        words := re.findall(r"[^\s'\"]*[^\x00-\x7f][^\s'\"]*", str(tables))
    ):
        case.warnings.append(
            f"{source} is not in UTF-8, so it is read as Western European, which gives the name "
            f"{words[0]!r}. If that is garbled, save the file as UTF-8."
        )
    written = deepcopy(tables)
    _resolve(case)
    for name in tables.get("scenario", {}):
        case.scenarios[name] = _at_scenario(case, written, name)
    return case


def _at_scenario(case: Case, written: Table, name: str) -> Case:
    """Check a scenario's changes, and return the `Case` with them applied.

    `written` has the tables as they were before they were checked and given defaults.
    """
    changes = written["scenario"][name]
    with case.at("scenario", name):
        check_scenario_name(name)
        if not isinstance(changes, dict):
            raise InputError("each scenario needs a name and a table, written [scenario.NAME]")
    for keys, value in _leaves(changes):
        with case.at("scenario", name, *keys):
            if keys == ("weight",):
                non_negative(f"scenario.{name}.weight", value)
            elif keys[0] not in (*checks_by_table(case.definitions), "definitions"):
                raise unknown_name(f"[scenario.{name}] key", keys[0], ["weight", *CHANGEABLE])
            elif len(keys) < 2 + (keys[0] in NAMED_TABLES):
                raise InputError(f"{'.'.join(keys)} is a table, so name the key in it that changes")
            else:
                check_is_changeable(case.tables, keys, value)
            if keys[0] == "definitions":
                check_definition_is_free(case.tables, case.definitions, keys[1])
    tables = tables_at(written, name)
    own = replace(case, tables=tables, definitions=Definitions(), scenarios={}, scenario=name)
    _resolve(own)
    return own


def _resolve(case: Case) -> None:
    """Check a case's tables and fill in their defaults, in place."""
    _check(case)
    tables = case.tables
    if "shape" in tables:
        tables.setdefault("adapt", {}).setdefault("goal", "cost")
    for table, defaults in _DEFAULTS.items():
        tables[table] = defaults | tables.get(table, {})
    tables["adapt"]["goal"] = case.settings.goal
    if "shape" in tables["mesh"]:
        tables["mesh"].setdefault("cells", _DEFAULT_CELLS)


def _override(tables: Table, assignment: str) -> tuple[str, ...]:
    """Apply one TABLE.KEY=VALUE to the tables in place, and return its path of keys."""
    name, equals, text = assignment.partition("=")
    keys = tuple(part.strip(" \"'") for part in name.split("."))
    if not equals or len(keys) < 2 or not all(keys):
        raise InputError(f"--set needs TABLE.KEY=VALUE, not {assignment!r}")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text.strip()
    if keys[:2] == ("mesh", "holes") and len(keys) > 2:
        raise InputError("mesh.holes is a list, so set it whole: --set 'mesh.holes=[{...}, {...}]'")
    table = tables
    for key in keys[:-1]:
        if not isinstance(table.get(key), dict):
            table[key] = {}
        table = table[key]
    if keys[0] == "mesh" and keys[1] in MESH_SOURCES and keys[1] not in table:
        # Another kind of mesh replaces the case's own.
        for key in {k for s in MESH_SOURCES if s in table for k in (s, *MESH_SOURCES[s])}:
            if key != "size" or key not in MESH_SOURCES[keys[1]]:
                table.pop(key, None)
    table[keys[-1]] = value
    return keys


def _check(case: Case) -> None:
    """Check every table and key of a case and how they go together, and fill its `definitions`."""
    tables, checks = case.tables, checks_by_table(case.definitions)
    for name, table in tables.items():
        with case.at(name):
            if name not in (*checks, "definitions"):
                raise _unknown_key("table", name, ["definitions", *checks], checks)
            if not isinstance(table, dict):
                raise InputError(f"{name} must be a table, written [{name}]")
    for name in tables.get("scalar", {}):
        with case.at("scalar", name):
            check_scalar_name(name)
            if name in (*RESERVED, *tables.get("definitions", {})):
                raise InputError(f"a scalar cannot be called {name!r}, which means something else")
        case.definitions.state_names.append(name)
    _add_parameters(case, checks)
    for step in (case.definitions.add, lambda name, _: case.definitions.check(name, True, True)):
        for name, value in tables.get("definitions", {}).items():
            with case.at("definitions", name):
                try:
                    step(name, value)
                except InputError as error:
                    raise InputError(f"definitions.{name}: {error}") from None
    for name in (name for name in tables if name not in ("definitions", *NAMED_TABLES)):
        _check_table(case, (name,), tables[name], checks)
    for kind in (kind for kind in NAMED_TABLES if kind not in ("parameter", "scenario")):
        _check_named_tables(case, kind, checks)
    with case.at("mesh"):
        check_mesh_keys(tables.get("mesh", {}))
    _check_parameters_are_used(case)
    flow, objective = tables.get("flow", {}), tables.get("objective", {})
    if "dynamic_viscosity" in flow:
        with case.at("flow", "dynamic_viscosity"):
            if "viscosity" in flow:
                raise InputError("give either flow.viscosity or flow.dynamic_viscosity, not both")
            if "density" not in flow:
                raise InputError("flow.dynamic_viscosity needs flow.density")
    if flow.get("swirl") and not tables["mesh"].get("axisymmetric"):
        with case.at("flow", "swirl"):
            raise InputError(
                "flow.swirl is the velocity about an axis, so it needs mesh.axisymmetric"
            )
    required = [] if "dynamic_viscosity" in flow else [("flow", "viscosity")]
    if tables.get("control") or "sparsity" in objective:
        required.append(("objective", "alpha"))
    if "shape" in tables:
        required.append(("shape", "boundary"))
    # An aim is a weighted or constrained quantity. With scenarios, any one of them may have it.
    has_aim = (
        "scenario" in tables
        or case.scenario is not None
        or any(
            table.get("weight") or table.get("fixed") or {"lower", "upper"} & set(table)
            for table in tables.get("quantity", {}).values()
        )
    )
    if "exact" in tables:
        required += [
            ("exact", key) for key in checks["exact"] if "scalars" not in key or "scalar" in tables
        ]
    elif ("region" in objective and "scenario" not in tables) or (
        "alpha" in objective and not has_aim
    ):
        required.append(("objective", "target"))
    if tables["mesh"].get("outline") == MEASURED and not isinstance(objective.get("target"), dict):
        with case.at("mesh", "outline"):
            raise InputError("mesh.outline is 'measured', so objective.target must be a table")
    for name, key in required:
        with case.at(name):
            if key not in tables.get(name, {}):
                raise InputError(f"{name}.{key} is missing")


def _check_named_tables(case: Case, kind: str, checks: dict[str, dict[str, Check]]) -> None:
    """Check each named table of one kind, such as every [boundary.NAME]."""
    for name, table in case.tables.get(kind, {}).items():
        if isinstance(table, dict):
            _check_table(case, (kind, name), table, checks)
        with case.at(kind, name):
            if not isinstance(table, dict):
                raise InputError(f"each {kind} needs a name and a table, written [{kind}.NAME]")
            check_named_keys(kind, name, table)


def _add_parameters(case: Case, checks: dict[str, dict[str, Check]]) -> None:
    """Check the [parameter.NAME] tables, and add their names to the case's `definitions`.

    A parameter with no bounds, or with equal ones, cannot move and becomes a plain definition.
    """
    _check_named_tables(case, "parameter", checks)
    parameters = case.tables.get("parameter", {})
    taken = *RESERVED, *case.tables.get("definitions", {}), *case.tables.get("scalar", {})
    for name, table in parameters.items():
        with case.at("parameter", name):
            if (
                name in (*taken, *(f"{other}_bar" for other in parameters))
                or not name.isidentifier()
            ):
                raise InputError(
                    f"a parameter cannot be called {name!r}, which is taken, or is no plain name"
                )
        if table.get("lower") == table.get("upper"):
            case.definitions.add(name, table["value"])
        else:
            case.definitions.parameters.append(name)


def _check_parameters_are_used(case: Case) -> None:
    """Raise InputError if a free parameter is used by neither the outline nor a hole."""

    def uses(value: object) -> frozenset[str]:
        if isinstance(value, list):
            return frozenset().union(*map(uses, value))
        return case.definitions.uses(value) if isinstance(value, str) else frozenset()

    mesh = case.tables["mesh"]
    drawn = [hole.get(key) for hole in mesh.get("holes", []) for key in DRAWN_KEYS]
    used = uses([*drawn, mesh.get("outline") != MEASURED and mesh.get("outline")])
    for name in case.definitions.parameters:
        with case.at("parameter", name):
            if name not in used:
                raise InputError(
                    f"parameter {name!r} has a bound, and neither mesh.outline nor mesh.holes "
                    "uses it"
                )


def _check_table(
    case: Case, keys: tuple[str, ...], table: Table, checks: dict[str, dict[str, Check]]
) -> None:
    """Replace each value of the case's table at the path `keys` with its checked form."""
    name, known = ".".join(keys), checks[keys[0]]
    for key, value in table.items():
        with case.at(*keys, key):
            if key not in known:
                raise _unknown_key(f"[{name}] key", key, list(known), checks)
            table[key] = known[key](f"{name}.{key}", value)


def _unknown_key(
    kind: str, key: str, known: list[str], checks: dict[str, dict[str, Check]]
) -> InputError:
    """Return the error for an unknown key, which names the tables that do take it, if any."""
    homes = [
        f"[{table}.NAME]" if table in NAMED_TABLES else f"[{table}]"
        for table, keys in checks.items()
        if key in keys
    ]
    homes.sort(key=lambda home: "NAME" in home)
    if homes:
        return InputError(f"unknown {kind} {key!r}. It belongs in {' or '.join(homes)}.")
    return unknown_name(kind, key, known)
