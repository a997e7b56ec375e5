"""A reconstruction's figures, for summary.json, and in words for the report and the terminal."""

from collections.abc import Iterator

import numpy as np

from ..errors import format_point
from ..results.fit import PLAUSIBLE_NOISE, Fit
from ..storage import files
from . import answer

DEVIATION_NOTE = (
    "They count the noise, and what the vectors leave open of the unknown forces and boundary "
    "values. The truth should lie within two of them 19 times in 20. They leave out:"
)
PRESSURE_NOTE = (
    "Velocities fix only the divergence-free part of the body force. Its gradient part, such as "
    "that of the Reynolds stresses' divergence, cannot be told from the pressure, and is in it. So "
    "the pressure and the forces are the true ones where the force is small, and can be off where "
    "it is not."
)


def fit_record(fit: Fit) -> answer.Summary:
    """Return the summary's statistics of a fit to measured vectors, such as its misfit.

    They include the counts of outliers and of vectors outside the domain.
    """
    figures = {name: v for name, v in vars(fit).items() if isinstance(v, int | float)}
    is_valid = ~np.isnan(fit.measured).all(axis=1)
    return figures | {
        "outliers": int(fit.is_outlier.sum()),
        "vectors_outside": int((is_valid & np.isnan(fit.fitted[:, 0])).sum()),
    }


def _noise_verdict(fit: answer.Summary) -> str:
    """Return a clause that compares a fit's misfit with its noise, or '' if that is unknown."""
    if "misfit_over_noise" not in fit:
        return ""
    ratio = fit["misfit_over_noise"]
    text = f", or {ratio:.3g} times the noise"
    if ratio > PLAUSIBLE_NOISE[1]:
        return f"{text}. The noise is larger than given, or the model or the mesh misses something"
    if (
        "estimated_noise" in fit
        and ratio * fit["estimated_noise"] < PLAUSIBLE_NOISE[0] * fit["misfit"]
    ):
        return f"{text}. The noise seems smaller than given"
    return text


def fit_lines(summary: answer.Summary) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each alpha or viscosity found from data, and each fit statistic.

    The statistics are the counts of vectors, the misfit, the held-out error and the wall forces.
    """
    fit = summary.get("fit", {})
    for key, value in summary.get("chosen", {}).items():
        if key == "viscosity":
            deviation = fit.get("viscosity_deviation")
            spread = f", with a standard deviation of {deviation:.2g}" if deviation else ""
            yield key, f"{value:.5g}, fitted{spread}"
        else:
            boundary = key.removeprefix("boundary.").removesuffix(".control.alpha")
            label = key if key == "alpha" else f"alpha on {boundary}"
            yield label, f"{value:.4g}, chosen from the data"
    if not fit:
        return
    counts = f"{fit['vectors_used']:,} used, and {fit['outliers']:,} left out as outliers"
    counts += f", which {files.FIT} marks" * bool(fit["outliers"])
    counts += f". {fit['vectors_outside']:,} lie outside the domain" * bool(fit["vectors_outside"])
    yield "vectors", counts
    yield "misfit", f"{fit['misfit']:.3g} in a component{_noise_verdict(fit)}"
    if "held_out_error" in fit:
        noise = f"{fit['estimated_noise']:.3g}"
        yield (
            "held-out error",
            f"{fit['held_out_error']:.3g}, where the noise alone seems to be {noise}",
        )
    deviations = summary.get("uncertainty", {}).get("forces", {})
    for name, force in summary.get("forces", {}).items():
        sizes = ", ".join(f"{float(size):.2g}" for size in deviations.get(name, ()))
        yield (
            f"force on {name}",
            format_point(force) + f", with deviations of ({sizes})" * bool(sizes),
        )


def left_out_of_deviations(summary: answer.Summary) -> list[str]:
    """Return the sources of error that a run's standard deviations leave out, if it has any."""
    return list(summary.get("uncertainty", {}).get("left_out", ()))


def pressure_note(summary: answer.Summary) -> str:
    """Return a caveat on the pressure if a body force is fitted to measurements, and else ''."""
    objective = summary["case"]["objective"]
    return PRESSURE_NOTE * ("alpha" in objective and isinstance(objective.get("target"), dict))
