"""Run a reader in a process of its own, since a damaged file can crash a compiled library."""

import os
import pickle
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from ..errors import InputError


def read_apart(reader: str, path: Path) -> object:
    """Run a reader on a file in a subprocess, and return its result.

    `reader` names a function of this folder, such as "med.read_med". A failure, a crash included,
    raises InputError.
    """
    # A parallel h5py would otherwise join the caller's MPI job.
    environment = os.environ | {
        "MPI4PY_RC_INITIALIZE": "0",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer")
        command = [sys.executable, "-P", "-m", __name__, reader, str(path), str(answer)]
        done = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True
        )
        if done.returncode or not answer.exists():
            raise InputError(f"{path} is damaged, or is not what its name says: its reader crashed")
        found, complaint = pickle.loads(answer.read_bytes())
    if complaint:
        raise InputError(complaint)
    return found


def _answer(reader: str, path: Path) -> tuple[object, str]:
    """Run a file reader in this process. Return its result and "", or None and an error message."""
    module, _, function = reader.partition(".")
    try:
        return getattr(import_module(f".{module}", __package__), function)(path), ""
    except InputError as error:
        return None, f"{path} {error}"
    except ImportError as error:
        return None, f"reading {path} needs the package {error.name}. Run: pip install {error.name}"
    except Exception as error:  # Each library has exceptions of its own.
        return None, f"{path} is damaged, or is not what its name says: {error}"


if __name__ == "__main__":
    Path(sys.argv[3]).write_bytes(pickle.dumps(_answer(sys.argv[1], Path(sys.argv[2]))))
