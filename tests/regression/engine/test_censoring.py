"""The choice of donors for censored rows."""

import numpy as np

from pymc_quantile.regression.engine.censoring import donations
from pymc_quantile.regression.tables.neighbourhoods import Neighbourhoods


def test_floating_point_error_in_the_centres_changes_no_donor(rng):
    """Rows repeat and the response is rounded, so both the centres and the residuals have ties."""
    x = rng.integers(12, size=(600, 2)).astype(float)
    centres = x @ [0.3, 0.7]
    y = (centres + rng.normal(size=600)).round(1)
    sides = (rng.random(600) < 0.3).astype(int)
    counts = np.ones(600)

    def donors(centres):
        near = Neighbourhoods(x, centres, y, sides, counts)
        return donations(y, sides, centres, counts, near, np.random.default_rng(0)).donors

    perturbed = centres * (1 + 4e-16 * rng.integers(-3, 4, 600))
    np.testing.assert_array_equal(donors(perturbed), donors(centres))
