"""Saving, loading and pickling, with the files of every release."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_quantile as pq
from pymc_quantile.common import dates
from pymc_quantile.interop.storage import FORMAT_VERSION
from pymc_quantile.regression import saving as regression_saving
from tests.saving import make_pickled
from tests.saving.make_saved import answers
from tests.support import SHORT

SAVED = Path(__file__).with_name("saved")
PICKLED = SAVED.with_name("pickled")
pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.ConvergenceWarning")


def assert_as_recorded(actual, recorded, kind):
    """Assert that a result's answers are those that its release recorded.

    The records under `fe` give a new group too little spread, so that group's two quantiles and
    its CDF are left out.
    """
    wrong = [-4, -3, -1] if kind == "fixed" else []
    np.testing.assert_allclose(np.delete(actual, wrong), np.delete(recorded, wrong), rtol=1e-9)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
def test_files_from_both_pymc_series_give_their_recorded_answers(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    fit = pq.load(path)
    assert_as_recorded(answers(fit), expected, path.stem.split("-")[-1])
    for result in fit.values() if isinstance(fit, pq.GroupedQuantiles) else [fit]:
        assert result.idata["posterior"].sizes["draw"] == 10


@pytest.mark.parametrize("path", sorted(PICKLED.glob(f"*-pymc{pm.__version__[0]}.pickle")), ids=str)
def test_pickles_of_every_release_give_their_recorded_answers(path):
    fits = pickle.loads(path.read_bytes())
    expected = json.loads(path.with_suffix(".json").read_text())
    assert set(fits) == set(expected)
    for kind, fit in fits.items():
        for copy in (fit, pickle.loads(pickle.dumps(fit))):
            assert_as_recorded(make_pickled.answers(copy), expected[kind], kind)


def test_every_kind_of_file_is_kept():
    counts = [len(list(SAVED.glob(f"v{version}-*.nc"))) for version in range(1, FORMAT_VERSION + 1)]
    assert counts == [8, 12, 20, 28, 28]


@pytest.mark.slow
def test_a_fresh_process_gives_identical_results(lognormal_fit, shops_fit, tmp_path):
    lognormal_fit.save(tmp_path / "a.nc")
    shops_fit.save(tmp_path / "b.nc")
    script = f"""
import json, pymc_quantile as pq
from tests.saving.make_saved import answers
fits = [pq.load({str(tmp_path)!r} + name) for name in ("/a.nc", "/b.nc")]
print(json.dumps([[answers(fit), repr(fit)] for fit in fits]))"""
    result = subprocess.run(
        [sys.executable, "-c", script],
        capture_output=True,
        check=True,
        cwd=Path(__file__).parents[2],
    )
    assert json.loads(result.stdout) == [
        [answers(fit), repr(fit)] for fit in (lognormal_fit, shops_fit)
    ]


def test_pickles(lognormal_fit, shops_fit, shops):
    for fit in (lognormal_fit, shops_fit, pq.fit_regression("y ~ x + kind", shops, **SHORT)):
        assert answers(pickle.loads(pickle.dumps(fit))) == answers(fit)


def test_a_failed_save_keeps_the_old_file(lognormal_fit, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        lognormal_fit.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_own_functions_fit_but_are_refused_at_save_time(shops, tmp_path):
    def double(x):
        return 2 * x

    knots = [2.0, 3.0]  # noqa: F841
    with pytest.raises(ValueError, match="double"):
        pq.fit_regression("y ~ double(x)", shops, **SHORT).save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())
    fit = pq.fit_regression("y ~ bs(x, knots=knots) + C(shop)", shops, **SHORT)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        pq.load(tmp_path / "fit.nc").predict(shops[:3]), fit.predict(shops[:3])
    )


def test_bad_files(tmp_path):
    good = SAVED / "v1-pymc5-varying.nc"
    path = tmp_path / "fit.nc"

    def refused(message):
        with pytest.raises(ValueError, match=message):
            pq.load(path)

    path.write_bytes(good.read_bytes()[:20_000])
    refused("truncated")
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    refused("not saved by pymc-quantile")
    shutil.copy(good, path)
    with h5netcdf.File(path, "r+") as file:
        settings = json.loads(file.attrs["settings"])
        file.attrs["settings"] = json.dumps(settings | {"formula": "y ~ np.load(x)"})
    refused("runs no such code")
    with h5netcdf.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    refused("newer")


def test_a_formula_that_the_first_release_misread_opens_as_it_was_fitted():
    with pytest.warns(UserWarning, match="misread its formula"):
        fit = pq.load(SAVED / "misread" / "v1.nc")
    expected = json.loads((SAVED / "misread" / "v1.json").read_text())
    np.testing.assert_allclose(answers(fit), expected, rtol=1e-9)
    # Its response was rounded to tenths, and its saved log-likelihoods become mean densities.
    y = fit.training.design.y[0]
    row = fit.training.design.frame[:1]
    mass = fit.cdf([y - 0.05, y + 0.05], row).diff("y")[..., 0, 0]
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"][..., 0], np.log(mass / 0.1))


def test_a_fit_of_format_4_still_predicts_by_its_first_draws(shops):
    """The kept files have too few draws to show that."""
    fit = pq.fit_regression("y ~ s(x)", shops, chains=1, draws=600, random_seed=0)
    record = regression_saving.to_record(fit._fit)
    del record.settings["fourth_law"]
    earlier = regression_saving.from_record(record)
    again = regression_saving.from_record(regression_saving.to_record(earlier))
    expected = fit.quantile(0.3).values[0, :500].mean(axis=0)
    for each in (earlier, again):
        np.testing.assert_allclose(
            each.law.mean_quantile(each.design.frame, np.array([0.3])), expected
        )


def test_saving_over_a_file_keeps_its_mode_and_follows_its_link(lognormal_fit, tmp_path):
    path = tmp_path / "fit.nc"
    path.touch(0o600)
    (tmp_path / "latest.nc").symlink_to(path)
    lognormal_fit.save(tmp_path / "latest.nc")
    assert (tmp_path / "latest.nc").is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert answers(pq.load(path)) == answers(lognormal_fit)


@pytest.mark.parametrize(
    ("zone", "read"),
    [
        ("tzutc()", "UTC"),
        ("winter", "UTC"),
        ("tzfile('/usr/share/zoneinfo/Asia/Tokyo')", "Asia/Tokyo"),
    ],
)
def test_the_time_zones_that_earlier_formats_wrote_are_read(zone, read):
    instants = dates.from_plain(f"datetime64[s, {zone}]", np.array([86_400]))
    assert str(instants.tz) == read and instants[0] == pd.Timestamp("1970-01-02", tz="UTC")
