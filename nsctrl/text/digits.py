"""Write a number to the digits that its error bar supports."""

import math


def with_bar(value: float, bar: float) -> str:
    """Return a value and its error bar as text, such as 1.1209e-4 ± 0.0002e-4.

    The bar has one digit, and is widened so that the printed interval holds the exact one. A value
    of ordinary size has no power of ten.
    """
    if not (bar > 0 and math.isfinite(bar + value)):
        return f"{value:.9g} ± {bar:g}"
    last = math.floor(math.log10(bar))
    while True:
        digits = round(value / 10.0**last)
        width = math.ceil((bar + abs(value - digits * 10.0**last)) / 10.0**last - 1e-9)
        if width < 10:
            break
        last += 1
    decimals = len(str(max(abs(digits), width))) - 1
    if last <= 0 and -3 <= last + decimals <= 5:
        decimals = -last
    power = f"e{last + decimals}" if last + decimals else ""
    texts = [f"{n / 10**decimals:.{decimals}f}{power}" for n in (digits, width)]
    return f"{texts[0] if digits or not power else 0} ± {texts[1]}"


def with_any_bar(value: float, bar: float) -> str:
    """Return a value with its error bar as text, or to three digits if that is 0 or infinite."""
    return with_bar(value, bar) if 0 < bar < math.inf else rounded(value, 3)


def with_deviation(value: float, deviation: float) -> str:
    """Return a value and its standard deviation in words, both to the deviation's second digit."""
    last = math.floor(math.log10(deviation)) - 1
    shown = rounded(round(value, -last) + 0.0, 12)
    return f"{shown}, with a standard deviation of {rounded(deviation, 2)}"


def rounded(value: float, digits: int = 6) -> str:
    """Return a value to so many significant digits, such as 0.0123 or 1.2e-4.

    It has a power of ten where `with_bar` would write one.
    """
    mantissa, _, power = f"{value:.{digits - 1}e}".partition("e")
    if not power or -3 <= int(power) <= 5:
        return f"{float(f'{value:.{digits}g}'):.15g}"
    return f"{float(mantissa):.15g}e{int(power)}"
