"""Boundaries at a given mean pressure, whose velocity is a multiple of the developed profile.

Each has one unknown, that multiple, and one equation. Its nodes count as Dirichlet nodes, and one
of them, its master, stores the unknown as its inward normal velocity. The equation is the momentum
equation tested with a plug, a nearly uniform normal velocity, so it sets the mean normal stress.
The adjoint velocity there is a multiple of that plug.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .. import parallel
from .profiles import CrossSection


class DevelopedBoundaries:
    """The maps between the developed boundaries' single unknowns and their nodal velocities.

    The sparse matrices have a row for each boundary, and a column for each of the `size` velocity
    entries that this rank owns.

    Attributes:
        masters: The rows that pick each boundary's unknown from a velocity.
        profiles: The state's velocity for a unit of each unknown.
        plugs: The test functions of the boundaries' equations, which are the adjoint's profiles.
    """

    def __init__(self, comm: parallel.Comm, sections: Sequence[CrossSection], size: int) -> None:
        self.comm, self.sections, self.count = comm, sections, len(sections)
        self._size, masters, plugs = size, [], []
        profiles = [section.newtonian(1.0) for section in sections]
        for section, profile in zip(sections, profiles, strict=True):
            # On a coarse section, the plug can vanish where the profile peaks.
            plug = section.averaging()
            speeds = (profile * plug).sum(axis=1)
            _, rank = comm.allreduce((speeds.max(initial=0), comm.rank), op=MPI.MAXLOC)
            masters.append(np.zeros_like(profile))
            if rank == comm.rank:
                masters[-1][np.argmax(speeds)] = section.inward[np.argmax(speeds)]
            plugs.append(plug / parallel.total(comm, masters[-1] * plug))
        self._masters, self.masters, self.plugs = masters, self._rows(masters), self._rows(plugs)
        self.set_profiles(profiles)

    def _rows(self, rows: Sequence[np.ndarray]) -> sparse.csr_array:
        return sparse.csr_array(np.reshape(rows, (self.count, self._size)))

    def set_profiles(self, profiles: Sequence[np.ndarray]) -> None:
        """Set each developed boundary's velocity profile from nodal values, and normalise it.

        Its inward velocity becomes 1 at the master node, which stores the boundary's unknown.
        """
        pairs = zip(profiles, self._masters, strict=True)
        self.profiles = self._rows([p / parallel.total(self.comm, p * m) for p, m in pairs])

    def amounts(self, velocity: np.ndarray) -> np.ndarray:
        """Return the multiple of its profile that a velocity has on each developed boundary.

        It is read at the master node, which stores that unknown. Collective.
        """
        return self.comm.allreduce(self.masters @ velocity)

    def spread(self, velocity: np.ndarray, is_adjoint: bool) -> np.ndarray | float:
        """Expand each developed boundary's one unknown in `velocity` to all of its nodes.

        The state is a multiple of the developed profile there, and the adjoint of the plug, a
        nearly uniform normal velocity. The result is 0.0 with no such boundary.
        """
        if not self.count:
            return 0.0
        return (self.plugs if is_adjoint else self.profiles).T @ self.amounts(velocity)

    def collected(self, momentum: np.ndarray, is_adjoint: bool) -> np.ndarray | float:
        """Reduce the `momentum` residual to one equation for each developed boundary.

        It is tested with the plug, a nearly uniform normal velocity, or for the adjoint with the
        profile. The vector returned has the result at the master node, which stores the boundary's
        unknown. It is 0.0 with no such boundary.
        """
        if not self.count:
            return 0.0
        tests = self.profiles if is_adjoint else self.plugs
        return self.masters.T @ self.comm.allreduce(tests @ momentum)
