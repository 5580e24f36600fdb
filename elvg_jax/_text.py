"""Small pieces of wording that summaries, the command and the report share."""

import math
from collections.abc import Sequence


def one_line(text: str) -> str:
    """Make a user's text safe to print, with no line break or terminal escape."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else " " if c.isspace() else repr(c)[1:-1] for c in text)


def figure(number: float) -> str:
    if 1e-12 <= abs(number) < 1e-4:
        return f"{number:.{2 - math.floor(math.log10(abs(number)))}f}"
    return f"{number:,.0f}" if 1e5 <= abs(number) < 1e15 else f"{number + 0.0:,.6g}"


def counted(count: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun[-1] == "y" and noun[-2] not in "aeiou" else noun + "s"
    return f"{count} {noun if count == 1 else plural}"


def basis_points(error: float) -> str:
    return "no vol" if math.isnan(error) else f"{1e4 * error:.2f}"


def maturities_text(maturities: Sequence[float]) -> str:
    first, last = (f"{maturity:.3g}" for maturity in (maturities[0], maturities[-1]))
    span = f"of {first}" if first == last else f"from {first} to {last}"
    unit = "year" if last == "1" else "years"
    return f"{counted(len(maturities), 'maturity')} {span} {unit}"


def first_few(parts: Sequence[str], most: int, joint: str, rest: str) -> str:
    """Join the first `most` parts. If others remain, add `rest`, formatted with their count."""
    shown = joint.join(parts[:most])
    return shown + rest.format(len(parts) - most) if len(parts) > most else shown
