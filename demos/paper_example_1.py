"""Redraw the figures of the paper's Example 1, on the L-shaped domain. Run it on one rank."""

from _paper_figures import arguments, reproduce

GUIDES = {
    "uniform": {"error_control": -1 / 2, "others": -0.3},
    "maximum": {"error_control": -3 / 2, "estimator": -1.2, "others": -1},
}


def main():
    return reproduce("lshape", 19, GUIDES, **arguments(__doc__, 200_000))


if __name__ == "__main__":
    main()
