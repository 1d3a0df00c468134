"""Labels that differ only by case, spaces, leading zeros or type, and so may be meant as one."""

import re
from collections.abc import Iterable

from pymc_quantile.common.checks import warn

_WHOLE_NUMBER = re.compile(r"[+-]?\d+(\.0*)?")


def key_of(label: object) -> str:
    """Return what all spellings of a label share."""
    text = " ".join(str(label).split()).casefold()
    return str(int(text.partition(".")[0])) if _WHOLE_NUMBER.fullmatch(text) else text


def by_key(labels: Iterable[object]) -> dict[str, list[object]]:
    """Return the labels that have each key."""
    spellings: dict[str, list[object]] = {}
    for label in labels:
        spellings.setdefault(key_of(label), []).append(label)
    return spellings


def warn_of_twins(name: str, labels: Iterable[object]) -> None:
    """Warn if some of a column's distinct labels are spellings of one."""
    if twins := [spellings for spellings in by_key(labels).values() if len(spellings) > 1]:
        more = f", and {len(twins) - 1:,} more such" if len(twins) > 1 else ""
        warn(
            f"`{name}` has the labels {twins[0]}{more}, which differ only by case, spaces or "
            "leading zeros. They are kept apart. If they are one, spell them alike."
        )


def respelled(name: str, unseen: Iterable[str], known: Iterable[object]) -> dict[str, object]:
    """Return the known label for each `unseen` one that is a spelling of just one. It warns."""
    spellings = by_key(known)
    candidates = {label: spellings.get(key_of(label), []) for label in unseen}
    corrections = {label: matches[0] for label, matches in candidates.items() if len(matches) == 1}
    if corrections:
        label, match = next(iter(corrections.items()))
        more = (
            f", and {len(corrections) - 1:,} more labels likewise" if len(corrections) > 1 else ""
        )
        warn(f"In `{name}`, {label!r} is taken for {match!r}{more}. Spell them as in the fit.")
    return corrections


def natural_order(labels: list[str]) -> list[int]:
    """Return the positions that sort labels as numbers if they all are, and else leave them."""
    try:
        numbers = [tuple(map(float, label.split(":"))) for label in labels]
    except ValueError:
        return list(range(len(labels)))
    return sorted(range(len(labels)), key=numbers.__getitem__)
