"""The limit on the first mesh's size."""

from ..errors import InputError

MAX_CELLS = 2_000_000


def check_cell_count(cells: float, remedy: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"the first mesh would have about {cells:.2g} cells, over the limit of {MAX_CELLS:,}. "
            f"{remedy}: the adaptive loop refines where it is needed."
        )
