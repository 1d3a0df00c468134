"""Real populations that are seen only through brackets, and two simple ways to read those."""

import zlib

import numpy as np
import pandas as pd
import populations
from scipy import interpolate, special

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
LISTED = populations.POPULATIONS
OTHERS = {
    "birth_weights": ("wooldridge", "bwght2", "bwght"),
    "house_prices": ("modeldata", "ames", "Sale_Price"),
    "returns": ("MASS", "SP500", "dat"),
    "temperatures": ("nycflights13", "weather", "temp"),
    "doctor_visits": ("AER", "NMES1988", "visits"),
    "medical_costs": ("Ecdat", "MedExp", "med"),
    "rodents": ("ratdat", "surveys", "weight"),
    "carats": ("ggplot2", "diamonds", "carat"),
}
_CONCENTRATION = 40


def values_of(name):
    """Return a whole population."""
    return populations.table(*(LISTED | OTHERS)[name])["y"].to_numpy()


def generator(name, *numbers):
    """Return the random numbers of one sample."""
    return np.random.default_rng([zlib.crc32(name.encode()), *numbers])


def sample(name, size, brackets, replicate):
    """Return uneven edges, and a sample's counts between them. The last bracket is open."""
    rng = generator(name, size, brackets, replicate)
    values = values_of(name)
    shares = (np.arange(1, brackets) + rng.uniform(-0.4, 0.4, brackets - 1)) / brackets
    inner = np.unique(np.quantile(values, special.ndtr(1.25 * special.ndtri(shares))))
    edges = np.r_[0 if values.min() >= 0 < inner[0] else -np.inf, inner, np.inf]
    counts = np.bincount(np.searchsorted(inner, rng.choice(values, size)), minlength=len(inner) + 1)
    return edges, counts


def inspected(values, population, rng, times=3):
    """Return the interval that holds each value, between a few random inspections of its own."""
    inspections = np.sort(rng.uniform(*np.quantile(population, [0.01, 0.99]), (len(values), times)))
    edges = np.pad(inspections, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
    rows = np.arange(len(values))
    passed = (inspections < values[:, None]).sum(axis=1)
    return pd.IntervalIndex.from_arrays(edges[rows, passed], edges[rows, passed + 1])


def by_lines(edges, counts):
    """Return quantiles by straight lines between the edges. An open end gives its edge."""
    closed = np.where(np.isinf(edges), np.r_[edges[1], edges[1:-1], edges[-2]], edges)
    return np.interp(LEVELS, np.r_[0, np.cumsum(counts)] / counts.sum(), closed)


def by_fixed_splits(edges, counts, rng, draws=400):
    """Return draws (draw, level) of a simpler method, which learns no roughness.

    Each level is one Beta split of its bracket, round a monotone cubic through the edges.
    """
    is_positive = edges[0] == 0
    inner = np.log(edges[1:-1]) if is_positive else edges[1:-1]
    quantiles = []
    for shares in rng.dirichlet(counts + 0.5, draws).cumsum(axis=1):
        scores = special.ndtri(shares[:-1])
        bracket = np.searchsorted(shares, LEVELS)
        low = np.r_[0, shares][bracket]
        width = shares[bracket] - low
        place = (LEVELS - low) / width
        strength = np.where((bracket == 0) | (bracket == len(inner)), 0.4, 1) * _CONCENTRATION
        split = rng.beta(strength * place + 1e-3, strength * (1 - place) + 1e-3)
        at = special.ndtri(low + width * split.clip(1e-6, 1 - 1e-6))
        inside = at.clip(scores[0], scores[-1])
        slopes = np.diff(inner) / np.diff(scores)
        beyond = (at - inside) * np.where(at < inside, slopes[0], slopes[-1])
        quantiles.append(interpolate.PchipInterpolator(scores, inner)(inside) + beyond)
    return np.exp(quantiles) if is_positive else np.array(quantiles)


def turnbull(intervals, x):
    """Return Turnbull's estimate of the CDF at x, by plain EM steps on the intervals' ends."""
    ends = np.unique(intervals.right)
    holds = (intervals.left.to_numpy()[:, None] < ends) & (
        ends <= intervals.right.to_numpy()[:, None]
    )
    holds = holds.astype(float)
    masses = np.full(len(ends), 1 / len(ends))
    for _ in range(2000):
        masses *= (1 / (holds @ masses)) @ holds / len(holds)
    return np.append(0, masses.cumsum())[np.searchsorted(ends, x, "right")]
