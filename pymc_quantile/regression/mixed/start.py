"""What the solver starts from: a robust fit of the centre alone, and each row's spread."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common import check_loss
from pymc_quantile.common.types import Array
from pymc_quantile.regression.exact.planes import typical_size
from pymc_quantile.regression.mixed import variances
from pymc_quantile.regression.mixed.layout import Columns, Layout
from pymc_quantile.regression.mixed.system import System

FAR = 50  # times the typical distance. Such values are another population, as timeouts are.
_ROUNDS = 8
_HUBER = 2.5  # times the median distance, beyond which a residual pulls no harder
_ADAPTING = 0.5  # the power of the spread that a curve's bends follow


class Start(NamedTuple):
    """The rows' centres, those centres' variances, and the rows' spreads; and the model behind."""

    centre: Array
    variance: Array
    spread: Array
    covariances: list[Array]
    plane: Array


def jitter(y: Array) -> Array:
    """Normal scores that are spread evenly along the response, whatever the rows' order."""
    golden = (5**0.5 - 1) / 2
    return special.ndtri((np.argsort(np.argsort(y, kind="stable")) * golden + 0.3) % 1)


def reach_of(y: Array) -> float:
    """The scale of the priors."""
    return max(1.5 * typical_size(y), 0.3)


def spreads(layout: Layout, columns: Columns, residuals: Array, centre: Array) -> Array:
    """Each row's typical distance from its centre."""
    blocks = [columns.x, check_loss.rank_waves(centre.round(9))]
    blocks += [columns.curves[:, b.places[:, 0]] for b in layout.blocks if b.kind == "rough"]
    most = FAR * typical_size(residuals)
    spread = check_loss.local_spread(residuals.clip(-most, most), blocks, columns.codes)
    return spread * max(typical_size(residuals / spread), 1e-4 / np.median(spread))


def find_start(system: System, columns: Columns, y: Array, weights: Array) -> Start:
    """Huber's mixed model."""
    layout, reach, noise = system.layout, reach_of(y), jitter(y)
    priors = [np.eye(block.places.shape[1])[None] * reach**2 for block in layout.blocks]
    centre, variance = np.zeros((2, len(y)))
    for count in range(_ROUNDS):
        if count % 2 == 0:
            errors = y - centre + np.sqrt(variance) * noise
            spread = np.full(len(y), max(typical_size(errors), 1e-4))
            spread = spreads(layout, columns, errors, centre) if count > 2 else spread
            system.weigh(weights / (1.6 * spread) ** 2)
        posterior = system.posterior(priors)
        working = centre + 1.1 * (y - centre).clip(-_HUBER * spread, _HUBER * spread)
        mean = system.mean(posterior, working[:, None])
        priors = variances.updated(system, priors, posterior, mean, reach)[0]
        centre = system.fitted(mean)[:, 0]
        if count % 2:
            variance = system.row_variances(posterior)[:, 0]
    return Start(centre, variance, spread, priors, mean[0, : system.terms])


def adapting_mixes(layout: Layout, columns: Columns, spread: Array) -> Array:
    """Let each curve bend more where the rows spread more, as prices and incomes do.

    The curves' columns times this matrix are the nearest to their products with that spread.
    """
    logs, mixes = np.log(spread), np.eye(layout.curve_size)
    places = [block.places[:, 0] for block in layout.blocks if block.kind != "groups"]
    for smooth, rough in zip(places[::2], places[1::2]):
        sizes = np.linalg.norm(waves := columns.curves[:, rough], axis=0)
        trend = np.column_stack([columns.x, waves[:, sizes > 0.3 * sizes.max()]])
        factors = np.exp(_ADAPTING * (trend @ np.linalg.lstsq(trend, logs)[0] - logs.mean()))
        factors /= np.sqrt(np.mean(factors**2))
        for part in (smooth, rough):
            sizes, ridge = np.linalg.norm(columns.curves[:, part], axis=0), 1e-6 * np.eye(len(part))
            sizes = sizes + 1e-9 * sizes.max() + 1e-100
            own = columns.curves[:, part] / sizes
            mix = np.linalg.solve(own.T @ own + ridge, (own.T * factors) @ own + ridge)
            mixes[np.ix_(part, part)] = mix * sizes / sizes[:, None]
    return mixes
