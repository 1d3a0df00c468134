"""Recognise brackets that are written as text, and write the line that converts them.

Text is never converted in silence. Only the user can say that the line reads it rightly.
"""

import math
import re
from itertools import pairwise

_NUMBER = re.compile(r"(?:(?<![\w.])-)?(?:inf\b|\d+(?:\.\d+)?(?:e[-+]?\d+)?k?)")
_THOUSANDS = re.compile(r"(?<=\d),(?=\d{3}\b)")
_AND_ABOVE = re.compile(r"[>≥+]|over|above|more|least|greater|older|plus")
_AND_BELOW = re.compile(r"[<≤]|under|below|less|most|up to|fewer|younger")
_MOST_LABELS = 60


def advice_on_brackets(labels: list[str]) -> str | None:
    """Return what these distinct labels are and how to convert them, if most are brackets."""
    if len(labels) > _MOST_LABELS:
        return None
    ends = {label: pair for label in labels if (pair := _ends_of(label)) is not None}
    ordered = {label: pair for label, pair in ends.items() if pair[0] <= pair[1]}
    if 2 * len(ordered) <= len(labels):
        return None
    if reversed_labels := [label for label in ends if label not in ordered]:
        return f"brackets as text, and {reversed_labels[0]!r} has reversed ends. Correct it"
    ordered = dict(sorted(ordered.items(), key=lambda item: item[1]))
    pairs, closed = _without_gaps(list(ordered.values()))
    closed = "left" if any(label.startswith("[") and ")" in label for label in labels) else closed
    side = "" if closed == "right" else f', "{closed}"'
    entries = [
        f"{label!r}: pd.Interval({_as_code(lower)}, {_as_code(upper)}{side})"
        for label, (lower, upper) in zip(ordered, pairs)
    ]
    unread = [label for label in labels if label not in ends]
    rest = f" Add or drop {unread}, which it leaves missing." if unread else ""
    return (
        f"brackets as text. `pq.fit_quantiles`, `pq.PyramidNormal` and `pq.PyramidLikelihood` "
        f"take them as intervals.{rest} "
        f"Check this line, and convert them by it: pd.Series(y).map({{{', '.join(entries)}}})"
    )


def _ends_of(label: str) -> tuple[float, float] | None:
    """Return the ends of a label such as "10-20", "(10, 20]", "50+" or "under $5,000"."""
    text = label.lower().strip()
    if not text.startswith(("(", "[")):
        text = _THOUSANDS.sub("", text)
    numbers = [float(number.replace("k", "e3")) for number in _NUMBER.findall(text)]
    if len(numbers) == 2:
        return numbers[0], numbers[1]
    if len(numbers) == 1 and _AND_ABOVE.search(text):
        return numbers[0], math.inf
    if len(numbers) == 1 and _AND_BELOW.search(text):
        return -math.inf, numbers[0]
    return None


def _without_gaps(pairs: list[tuple[float, float]]) -> tuple[list[tuple[float, float]], str]:
    """Return sorted ends and their closed side. In "10-19", "20-29" the first runs up to 20."""
    gaps = [after[0] - before[1] for before, after in pairwise(pairs)]
    if not any(gaps) or not all(0 <= gap <= 1 for gap in gaps):
        return pairs, "right"
    return [(before[0], after[0]) for before, after in pairwise(pairs)] + pairs[-1:], "left"


def _as_code(end: float) -> str:
    """Return an end as Python code."""
    return f"{end:.12g}".replace("inf", "np.inf")
