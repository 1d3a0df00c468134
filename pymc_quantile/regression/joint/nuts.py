"""Run nutpie's NUTS on the joint model's compiled posterior."""

import numpy as np
import nutpie
import xarray as xr

from pymc_quantile.common.checks import as_generator
from pymc_quantile.common.types import Array, Seed
from pymc_quantile.interop import compat, internals
from pymc_quantile.regression.joint.density import unpack, whitened_log_posterior
from pymc_quantile.regression.joint.start import Whitening

OPTIONS = ("draws", "tune", "chains", "cores", "random_seed", "progressbar", "target_accept")
_LOW_RANK_SIZE = 100
_MANY_ROWS = 2000  # with fewer, threads spend longer passing Python's lock than computing


def sample(
    start: Whitening,
    *,
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    target_accept: float | None = None,
    thin: int = 1,
    depth: int = 10,
) -> tuple[dict[str, Array], xr.Dataset]:
    """Return the parameters' draws by name, each (chain, draw, ...), and the sampler's stats."""
    rows = start.rows
    size = len(start.mode)

    def log_density(whitened: Array) -> tuple[float, Array]:
        return whitened_log_posterior(whitened, start.mode, start.root, rows, start.geometry)

    log_density(np.zeros(size))  # Compile here, where Ctrl-C and errors can reach the user.
    model = internals.borrowed("nutpie.compiled_pyfunc.from_pyfunc", 'method="joint"')(
        size,
        lambda: log_density,
        lambda *_: lambda whitened: {"whitened": whitened},
        [np.dtype(np.float64)],
        [(size,)],
        ["whitened"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )

    # The whitening takes the model to be true, which many rows can belie in a few directions, and
    # it is rough for random intercepts. With many of those, the low-rank metric costs too much.
    learns_links = size <= _LOW_RANK_SIZE if rows.groups.shape[1] else len(rows.x) >= _MANY_ROWS
    if target_accept is None:
        # A group's intercept lies in a funnel with the spread of its rows, where long steps stick.
        target_accept = 0.92 if rows.groups.shape[1] else 0.85
    sampler = nutpie.sample(
        model,
        blocking=False,
        draws=draws * thin,
        tune=max(tune * thin, 1),
        chains=chains,
        cores=1 if cores is None and len(rows.x) < _MANY_ROWS else cores,
        seed=int(as_generator(random_seed).integers(2**30)),
        progress_bar=bool(progressbar),
        save_warmup=False,
        maxdepth=depth,
        target_accept=target_accept,
        **(compat.low_rank_adaptation() if learns_links else {}),
    )
    try:
        trace = sampler.wait()  # A blocking call would swallow Ctrl-C, and return ragged chains.
    except BaseException:
        sampler.cancel()
        raise
    positions = start.positions(trace.posterior["whitened"].values[:, ::thin])
    kept = ["diverging", "energy", "depth", "n_steps", "step_size", "mean_tree_accept"]
    stats = thin_stats(compat.groups_of(trace)["sample_stats"][kept], thin)
    return _by_name(positions, start), stats


def _by_name(positions: Array, start: Whitening) -> dict[str, Array]:
    """Return the model's parameters at these positions (chain, draw, coordinate)."""
    geometry = start.geometry
    chains, draws, size = positions.shape
    terms = start.rows.x.shape[1]
    by_draw = [unpack(position, geometry, terms) for position in positions.reshape(-1, size)]
    names = ("location", "spacing", "variation", "tails", "effects")
    named = {
        name: np.reshape(values, (chains, draws, *values[0].shape))
        for name, values in zip(names, zip(*by_draw))
    }
    named["intercepts"] = named.pop("effects")[..., geometry.basis[0].size :]
    curves = geometry.basis.shape[2]
    scales = np.exp(positions[..., size - len(geometry.scale_mean) :])
    named["scales"], named["group_scales"] = np.split(scales, [curves], axis=-1)
    return named


def thin_stats(stats: xr.Dataset, thin: int) -> xr.Dataset:
    """Keep every `thin`-th draw's stats, with the divergences and work of those dropped."""
    kept = stats.isel(draw=slice(None, None, thin)).copy()
    for name in {"diverging", "n_steps"}.intersection(map(str, stats)):
        totals = stats[name].values.reshape(*kept[name].shape, thin).sum(axis=-1)
        kept[name] = kept[name].copy(data=totals.astype(kept[name].dtype))
    return kept.assign_coords(draw=np.arange(kept.sizes["draw"]))
