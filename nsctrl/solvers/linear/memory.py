"""How much memory is free."""

import math
from pathlib import Path

from mpi4py import MPI

from ... import parallel


def _entries(path: str) -> dict[str, str]:
    return dict(line.split()[:2] for line in Path(path).read_text().splitlines())


def _on_this_machine() -> float:
    """Infinite where Linux does not tell."""
    free, group = math.inf, "/sys/fs/cgroup/memory"
    try:
        kilobytes = _entries("/proc/meminfo")
        free = 1024 * (float(kilobytes["MemAvailable:"]) + float(kilobytes["SwapFree:"]))
        # A container's limit.
        limit = float(Path(f"{group}.max").read_text())
        return min(free, limit - float(_entries(f"{group}.stat")["anon"]))
    except (OSError, ValueError, KeyError):
        return free


def available_bytes(comm: parallel.Comm) -> float:
    """On all the ranks' machines together. Collective."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), _on_this_machine()))).values())
