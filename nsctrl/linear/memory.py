"""How much memory is free, on the machine and within the job's own control group."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from mpi4py import MPI

from .. import parallel

# By the type of the file system: the file with a group's limit, and the entries of its memory.stat
# that cannot be given back. The page cache can.
_VERSIONS = {
    "cgroup2": ("memory.max", ("anon", "shmem")),
    "cgroup": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


def _entries(path: Path) -> dict[str, str]:
    """Return the second word of each line of a file, by the first word."""
    return dict(line.split()[:2] for line in path.read_text().splitlines())


def _groups(root: Path) -> Iterator[tuple[str, Path]]:
    """Yield the version and folder of this process's memory cgroup, and of each one above it.

    The limit can be on any of them.
    """
    own = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (root / "proc/self/mountinfo").read_text().splitlines():
        mount, _, about = line.partition(" - ")
        (top, place), (kind, *_, options) = mount.split()[3:5], about.split()
        if kind in own and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container sees only its own part of the hierarchy.
            below = own[kind].relative_to(top) if own[kind].is_relative_to(top) else PurePosixPath()
            for group in (below, *below.parents):
                yield kind, root / place.lstrip("/") / group


def free_on_this_machine(root: Path = Path("/")) -> float:
    """Return the bytes that this process may still take. They are infinite if Linux does not tell.

    `root` is the folder that holds proc and sys.
    """
    free = [math.inf]
    unreadable = suppress(OSError, ValueError, KeyError)
    with unreadable:
        kilobytes = _entries(root / "proc/meminfo")
        free.append(1024 * (float(kilobytes["MemAvailable:"]) + float(kilobytes["SwapFree:"])))
    with unreadable:
        for kind, folder in _groups(root):
            with unreadable:  # A group with no limit has "max", or no such file.
                name, held = _VERSIONS[kind]
                limit, used = float((folder / name).read_text()), _entries(folder / "memory.stat")
                free.append(limit - sum(float(used.get(entry, 0)) for entry in held))
    return max(min(free), 0.0)


def available_bytes(comm: parallel.Comm) -> float:
    """Return the free memory on all the ranks' machines together, in bytes. Collective."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), free_on_this_machine()))).values())
