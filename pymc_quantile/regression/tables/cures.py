"""What a warning may advise: only what this model can take, and does not have already."""

import re

import numpy as np

from pymc_quantile.regression.formulas.design import Design

_SKEWED = 1.5  # times as far from the median to the 95th centile as to the 5th
_RARE = 0.1  # of the rows


def advice(*cures: str | None, otherwise: str = "gather more rows") -> str:
    """Return a sentence that offers those of the `cures` that apply."""
    sentence = ", or ".join(dict.fromkeys(filter(None, cures))) or otherwise
    return f"{sentence[0].upper()}{sentence[1:]}."


def log_of_response(design: Design) -> str | None:
    """Return the advice to take logs, if the response is skewed, never negative and not a log."""
    low, median, high = np.quantile(design.y, [0.05, 0.5, 0.95])
    is_skewed = high - median > _SKEWED * (median - low)
    if not is_skewed or design.y.min() < 0 or re.search(r"\blog\w*\(", design.response):
        return None
    return f"try np.{'log' if design.y.min() > 0 else 'log1p'}({design.response}) as the response"


def fewer_terms(design: Design) -> str | None:
    """Return the advice to drop terms, which names varying slopes if there are some."""
    if any(terms != ["1"] for terms in design.varying.values()):
        return "try fewer varying slopes"
    has_several = len(design.shown_terms) + len(design.factors) > 2
    return "try fewer terms" if has_several else None


def of_term(design: Design, term: str) -> str | None:
    """Return how to give a term more rows: by merging a rare category, or by a transformation."""
    column = design.terms.index(term) - design.intercept
    if column < 0:
        return None
    values = design.x[:, column]
    _, counts = np.unique(values, return_counts=True)
    if len(counts) > 2:
        low, median, high = np.quantile(values, [0, 0.5, 1])
        sides = sorted([high - median, median - low])
        is_skewed = sides[1] > 2 * _SKEWED * sides[0] > 0
        return "transform its skewed covariate" if is_skewed else None
    is_one_of_several = any(
        len(factor.categories or ()) > 2 and f"{factor.name}[" in term
        for factor in design.plain_factors
    )
    is_rare = counts.min() < _RARE * len(values)
    return "merge rare categories" if is_one_of_several and is_rare else None
