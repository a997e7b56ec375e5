"""The choice of local changes to a mesh that do not conflict, and so can be made at once."""

import numpy as np


def independent(owners: np.ndarray, claims: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return a mask of a greedy maximal set of changes, no two of which claim the same item.

    An item is whatever a change needs to itself, such as a vertex or a cell.

    Args:
        owners: For each claim, the number of the change that makes it.
        claims: For each claim, the number of the item.
        ranks: Each change's priority. The lower goes first.
    """
    is_chosen, is_open = np.zeros(len(ranks), dtype=bool), np.ones(len(ranks), dtype=bool)
    ranks, items = np.argsort(np.argsort(ranks, kind="stable")), claims.max(initial=0) + 1
    while len(owners):
        best = np.full(items, len(ranks))
        np.minimum.at(best, claims, ranks[owners])
        wins = is_open & (np.bincount(owners, best[claims] != ranks[owners], len(ranks)) == 0)
        is_taken = np.bincount(claims, wins[owners], items) > 0
        is_chosen |= wins
        is_open &= np.bincount(owners, is_taken[claims], len(ranks)) == 0
        owners, claims = owners[is_open[owners]], claims[is_open[owners]]
    return is_chosen
