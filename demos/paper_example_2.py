"""Redraw the figures of the paper's Example 2, in the cube. Run it on one rank."""

from _paper_figures import arguments, reproduce

GUIDES = {
    "uniform": {"error_control": -1 / 2, "others": -1 / 3},
    "maximum": {"error_control": -1, "others": -2 / 3},
}


def main():
    return reproduce("cube", 14, GUIDES, **arguments(__doc__, 80_000))


if __name__ == "__main__":
    main()
