"""Coverage and width of the 90% intervals of fit_quantiles."""

import numpy as np
import populations
from common import QUIET, arguments, covers, in_parallel, show
from scipy import optimize, stats

import pymc_quantile as pq

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
SHORT = {"chains": 1, "draws": 1000, "tune": 100, **QUIET}


class TwoModes:
    """The mixture 0.6 N(-2, 0.5^2) + 0.4 N(2, 1)."""

    def rvs(self, n, random_state):
        """Return n random values."""
        return np.where(
            random_state.random(n) < 0.6,
            random_state.normal(-2, 0.5, n),
            random_state.normal(2, 1, n),
        )

    def ppf(self, levels):
        """Return the quantiles at these levels."""

        def excess(x, level):
            return 0.6 * stats.norm.cdf(x, -2, 0.5) + 0.4 * stats.norm.cdf(x, 2, 1) - level

        return np.array([optimize.brentq(excess, -10, 10, (level,)) for level in levels])


class Population:
    """A real column, drawn from with replacement."""

    def __init__(self, *source):
        self.source = source

    @property
    def values(self):
        """The column's values."""
        return populations.table(*self.source)["y"].to_numpy()

    def rvs(self, n, random_state):
        """Return n values, drawn with replacement."""
        return random_state.choice(self.values, n)

    def ppf(self, levels):
        """Return the column's quantiles at these levels."""
        return np.quantile(self.values, levels, method="inverted_cdf")


LAWS = {
    "normal": stats.norm(),
    "lognormal": stats.lognorm(1),
    "t2": stats.t(2),
    "bimodal": TwoModes(),
    "wages": Population("AER", "CPS1988", "wage"),
    "diamond prices": Population("ggplot2", "diamonds", "price"),
    "wealth": Population("wooldridge", "k401ksubs", "nettfa"),
}
OFF_KNOTS = np.array([0.03, 0.17, 0.43, 0.62, 0.93])


def score(name, n, replicate):
    """Return one sample's coverage, and its width beside that of SciPy's exact intervals."""
    law, _, treatment = name.partition(", ")
    rng = np.random.default_rng([list(LAWS).index(law), n, replicate])
    y = LAWS[law].rvs(n, random_state=rng)
    options = {}
    if treatment == "censored":
        limit = rng.exponential(8, n)
        options = {"censored": y > limit}
        y = np.minimum(y, limit)
    elif treatment == "rounded":
        y = np.round(y * 4) / 4
    if isinstance(LAWS[law], Population):
        options = {"resolution": 0}  # The target is the quantile of the values as recorded.
    fit = pq.fit_quantiles(y, random_seed=replicate, **options, **SHORT)
    draws = fit.quantile(LEVELS)
    row = {"law": name, "n": n, "coverage": covers(draws, LAWS[law].ppf(LEVELS)).mean()}
    row["between knots"] = covers(fit.quantile(OFF_KNOTS), LAWS[law].ppf(OFF_KNOTS)).mean()
    if not treatment:
        theirs = np.array(
            [np.ptp(stats.quantile_test(y, p=p).confidence_interval(0.9)) for p in LEVELS]
        )
        ours = np.ptp(draws.quantile([0.05, 0.95], ("chain", "draw")).values, axis=0)
        row["our width"] = ours[np.isfinite(theirs)].mean()
        row["their width"] = np.nanmean(theirs)
    return row


if __name__ == "__main__":
    options = arguments(__doc__, 100)
    cases = [(law, n) for law in LAWS for n in (50, 500, 20_000)]
    cases += [("lognormal, censored", 500), ("normal, rounded", 500)]
    cases = [case for case in cases if not options.only or case[0] in options.only]
    results = in_parallel(score, [(*case, r) for case in cases for r in options.numbers])
    runs = results.groupby(["law", "n"], sort=False)
    table = runs[["coverage", "between knots"]].mean()
    table.insert(1, "its MC error", runs["coverage"].sem())
    if "our width" in results:
        table["width over quantile_test"] = runs["our width"].mean() / runs["their width"].mean()
    show("fit_quantiles", table)
