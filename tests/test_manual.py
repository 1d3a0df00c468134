"""The comparison of the manual's outputs lets Monte Carlo error pass, and nothing else."""

import pytest
import xarray as xr

import pymc_quantile as pq
from docs.outputs import LEAST_ESS, differences

PRINTOUT = """\
  rows: 235
  sampling: R-hat at most 1.002, bulk ESS at least 4464
  fit check: passed; at worst, the share changes along `g` (0.5 standard errors)
  s(Time): 8.4 effective degrees of freedom
        statistic  df       p_value
income  81.072417   4  1.032227e-16
       mean   sd  lower  upper  ess_bulk  r_hat
level
0.50   75.6  1.0   73.9   77.0    4000.0    1.0
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("4464", "3907"),
        ("`g` (0.5", "`b` (0.9"),
        ("8.4", "8.5"),
        ("81.072417", "79.500000"),
        ("1.032227e-16", "2.200000e-16"),
        ("75.6", "75.4"),
    ],
)
def test_noise_passes(old, new):
    assert not differences(PRINTOUT, PRINTOUT.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("235", "234"),
        ("passed", "FAILED"),
        ("effective", "residual"),
        ("8.4", "9.4"),
        ("1.032227e-16", "1.032227e-06"),
        ("0.50", "0.51"),
        ("75.6", "75.1"),
        ("level\n", ""),
    ],
)
def test_any_other_change_is_found(old, new):
    assert differences(PRINTOUT, PRINTOUT.replace(old, new))


@pytest.mark.parametrize(("shift", "is_found"), [(0, False), (1, True)])
def test_runs_with_the_fewest_draws_agree_unless_one_is_an_sd_off(shift, is_found, rng):
    def summary(mean):
        draws = rng.normal(mean, 1, (1, LEAST_ESS, 100))
        return pq.summarize(xr.DataArray(draws, dims=("chain", "draw", "obs"))).round(2).to_string()

    assert len(differences(summary(0), summary(shift))) == 100 * is_found
