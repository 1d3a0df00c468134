"""Compare what an example prints with what its page shows, within Monte Carlo error.

The words must be the same. How far a number may differ depends on what it is:

- In a row with an interval, by the Monte Carlo error that the interval's width implies.
- A diagnostic of chains, such as R-hat, by any amount, since it is mostly noise itself. A check
  must keep its verdict, but may name another worst place.
- Any other number comes from a seeded sample of independent draws, and by little.
"""

import itertools
import math
import re

NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")
VERDICT = re.compile(r"^(.*(?:passed|FAILED)).*standard errors.*")
DIAGNOSTICS = ("ess_bulk", "r_hat")
LEAST_ESS = 400  # Below this a fit warns.
# The sd of a normal's 5% quantile from n draws is this many times the normal's own, over sqrt(n).
QUANTILE_ERROR = 2.11
ERRORS = 4  # standard errors of the difference between two runs
RELATIVE_ERROR = ERRORS * math.sqrt(2 / (2 * 4000))  # of an sd, from the default draws


def value_of(number):
    """Return the value of a printed number."""
    return float(number.replace(",", ""))


def last_digit(number):
    """Return the size of a printed number's last digit. A whole number is exact."""
    mantissa, _, exponent = number.partition("e")
    decimals = mantissa.partition(".")[2]
    return 10.0 ** (int(exponent or 0) - len(decimals)) if decimals else 0.0


def plain_tolerance(number):
    """Return how far a number that has no interval beside it may move."""
    if "e-" in number:  # A tiny p-value moves with the square of its z-score.
        return value_of(number) ** (1 - 2 * RELATIVE_ERROR)
    return abs(value_of(number)) * RELATIVE_ERROR * ("." in number)


def table_tolerances(numbers, columns):
    """Return how far each number may move in a table's row, whose last ones have these columns."""
    row = dict(zip(columns[::-1], map(value_of, numbers[::-1])))
    sd = (row["upper"] - row["lower"]) / 3.29
    error = QUANTILE_ERROR * sd * math.sqrt(2 / row.get("ess_bulk", LEAST_ESS))
    of_columns = [math.inf if name in DIAGNOSTICS else ERRORS * error for name in columns]
    return [None] * (len(numbers) - len(columns)) + of_columns  # The row's labels must stay.


def agrees(shown, printed, columns):
    """Return whether two lines agree. `columns` are those of the last table with intervals."""
    shown, printed = (VERDICT.sub(r"\1", line) for line in (shown, printed))
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    numbers = NUMBER.findall(shown)
    if "R-hat" in shown:
        tolerances = [math.inf] * len(numbers)
    elif columns and len(numbers) >= len(columns):
        tolerances = table_tolerances(numbers, columns)
    else:
        tolerances = list(map(plain_tolerance, numbers))
    return all(
        old == new
        if tolerance is None
        else abs(value_of(old) - value_of(new)) <= tolerance + 1.001 * last_digit(old)
        for old, new, tolerance in zip(numbers, NUMBER.findall(printed), tolerances)
    )


def differences(shown, printed):
    """Return the pairs of lines in which a page's output and today's disagree."""
    pairs = []
    columns = []
    for old, new in itertools.zip_longest(shown.splitlines(), printed.splitlines(), fillvalue=""):
        if {"lower", "upper"} <= set(old.split()):
            columns = old.split()
        if not agrees(old, new, columns):
            pairs.append((old, new))
    return pairs
