"""Boundaries at a given mean pressure, whose velocity is a multiple of the developed profile.

Each has one unknown and one equation. Its nodes count as fixed, and one of them, its master, holds
the multiple along the normal. The equation is the momentum balance against a plug of normal
velocities, which is the mean of the normal stress. So the adjoint there is a multiple of that plug.
"""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .. import parallel
from .profiles import CrossSection


class DevelopedBoundaries:
    """Its matrices have a row for each boundary, and a column for each velocity of this rank."""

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
        """Take these nodal velocities, of any size, as what each boundary has a multiple of."""
        pairs = zip(profiles, self._masters, strict=True)
        self.profiles = self._rows([p / parallel.total(self.comm, p * m) for p, m in pairs])

    def amounts(self, velocity: np.ndarray) -> np.ndarray:
        """Return the multiple that each master holds, on every rank."""
        return self.comm.allreduce(self.masters @ velocity)

    def spread(self, velocity: np.ndarray, is_adjoint: bool) -> np.ndarray | float:
        """Return the velocities on these boundaries, from the values at their masters."""
        if not self.count:
            return 0.0
        return (self.plugs if is_adjoint else self.profiles).T @ self.amounts(velocity)

    def collected(self, momentum: np.ndarray, is_adjoint: bool) -> np.ndarray | float:
        """Return each boundary's equation at its master, from the residuals at its nodes."""
        if not self.count:
            return 0.0
        tests = self.profiles if is_adjoint else self.plugs
        return self.masters.T @ self.comm.allreduce(tests @ momentum)
