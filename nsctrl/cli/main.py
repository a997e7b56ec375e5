"""The arguments, and the exit status of each kind of ending. Firedrake loads only when needed."""

import argparse
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from ..case.reader import bundled_cases, data_files_of, read_case
from ..errors import ConvergenceError, InputError, OutputError, unknown_name
from ..storage import files
from . import process

EXIT_STATUS = {InputError: 2, ConvergenceError: 3, OutputError: 4}
UNEXPECTED = 70
_IN_USE = (
    "Add --resume to carry on from them, --overwrite to replace them, or choose another folder "
    "with --out."
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nsctrl",
        description="Find the bounded control that steers a steady flow, with its error.",
        epilog="Try: nsctrl run drag",
    )
    parser.add_argument("--version", action="version", version=f"nsctrl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, description: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=description, description=description, allow_abbrev=False
        )

    run = command("run", "solve a case adaptively, and write the results")
    check = command("check", "check a case's adjoint against pyadjoint, and its optimality")
    for reader in (run, check):
        reader.add_argument(
            "case", metavar="CASE", help=f"a TOML file, or one of {', '.join(bundled_cases())}"
        )
        reader.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="TABLE.KEY=VALUE",
            help="change a key of the case",
        )
    run.add_argument(
        "--out", type=Path, metavar="DIR", help="the output folder (default: CASE-results)"
    )
    existing = run.add_mutually_exclusive_group()
    existing.add_argument(
        "--overwrite", action="store_true", help="replace the results in the folder"
    )
    existing.add_argument(
        "--resume", action="store_true", help="carry on from the folder's last level"
    )
    run.add_argument("--quiet", action="store_true", help="print only warnings and errors")

    init = command("init", "list the bundled cases, or write one out to edit")
    init.add_argument("name", nargs="?", metavar="NAME")
    init.add_argument("file", nargs="?", type=Path, metavar="FILE", help="default: NAME.toml")

    inspect = command("inspect", "describe and draw a mesh, a geometry or measured vectors")
    inspect.add_argument("file", type=Path, metavar="FILE")
    inspect.add_argument(
        "--facets", type=Path, metavar="FILE", help="a second file, with the mesh's tagged facets"
    )
    inspect.add_argument(
        "--out", type=Path, metavar="PICTURE", help="default: the file's name with -inspected.png"
    )

    report = command("report", "draw a run's report again, or compare several runs")
    report.add_argument("folders", nargs="+", type=Path, metavar="DIR")
    report.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="default: the run's folder, or 'comparison' for several",
    )
    return parser


def _init(name: str | None, file: Path | None) -> None:
    """List the bundled cases, or copy the one called `name` to `file`, with the tables it reads."""
    cases = bundled_cases()
    if name is None:
        for name, path in cases.items():
            print(f"{name:16}{path.read_text().splitlines()[0].lstrip('# ')}")
        return
    if name not in cases:
        raise unknown_name("bundled case", name, cases)
    file = file or Path(f"{name}.toml")
    if file.exists():
        raise InputError(f"{file} exists already. Give another FILE.")
    files.write_atomically(file, cases[name].read_bytes())
    for table, path in data_files_of(name).items():
        if not (file.parent / table).exists():
            files.write_atomically(file.parent / table, path.read_bytes())
            print(f"Wrote {file.parent / table}, as an example of a table.")
    print(f"Wrote {file}. Edit it, then start it with: {process.command_line(['run', str(file)])}")


def _dispatch(arguments: argparse.Namespace, argv: list[str]) -> int:
    """Run the command that the parsed arguments name, and return its exit status.

    The case and the output folder of a run are checked before Firedrake is imported.
    """
    if arguments.command == "init":
        process.on_root(lambda: _init(arguments.name, arguments.file))
        return 0
    if arguments.command == "inspect":
        process.prepare_for_firedrake(f"{__package__}.inspection")
        from .inspection import inspect

        return inspect(arguments.file, arguments.facets, arguments.out)
    if arguments.command != "report":
        case = read_case(arguments.case, arguments.set)
    if arguments.command == "run":
        out = arguments.out or Path(f"{case.name}-results")
        may_hold_results = arguments.overwrite or arguments.resume
        process.on_root(lambda: files.check_usable(out, may_hold_results, _IN_USE))
    process.prepare_for_firedrake(f"{__package__}.commands")
    from . import commands

    if arguments.command == "report":
        return commands.report(arguments.folders, arguments.out)
    if arguments.command == "check":
        return commands.check(case)
    again = process.command_line([word for word in argv if word not in ("--overwrite", "--resume")])
    return commands.run(case, out, arguments.resume, arguments.quiet, again)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line with these arguments, or the process's own, and return the exit status.

    That is 0 for success, 1 for a failed check, 2 for bad input, 3 for a failed solve, 4 for a
    result that could not be written, and 70 for an unexpected exception.
    """
    argv = list(sys.argv[1:] if argv is None else argv)
    with process.quiet_off_root():
        arguments = _parser().parse_args(argv)
    try:
        with process.ending_on_signals():
            return _dispatch(arguments, argv)
    except (InputError, ConvergenceError, OutputError) as error:
        message = "\n".join([f"nsctrl: error: {error}", *getattr(error, "__notes__", [])])
        # Collective, so that no rank ends, and has the others killed, before this is printed.
        process.on_root(lambda: print(message, file=sys.stderr, flush=True))
        return next(status for kind, status in EXIT_STATUS.items() if isinstance(error, kind))
    except Exception:
        traceback.print_exc()
        print("nsctrl: this is a fault in nsctrl. Please report it.", file=sys.stderr, flush=True)
        if (comm := process.world()) is not None and comm.size > 1:
            # The other ranks may be waiting for this one.
            comm.Abort(UNEXPECTED)
        return UNEXPECTED
