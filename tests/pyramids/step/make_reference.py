"""Recompute the moments in `reference_posteriors.json`.

Run `python -m tests.pyramids.step.make_reference`. To add a case, give it a `name`, a `likelihood`,
a `concentration` and its sample `x`.
"""

import json
from pathlib import Path

import numpy as np

from tests.pyramids.step.grid_posterior import knot_moments

if __name__ == "__main__":
    path = Path(__file__).with_name("reference_posteriors.json")
    cases = json.loads(path.read_text())
    for case in cases:
        moments = knot_moments(np.array(case["x"]), case["concentration"], case["likelihood"], 2000)
        case["mean"], case["sd"] = np.round(moments, 6).tolist()
    path.write_text("[\n" + ",\n".join(map(json.dumps, cases)) + "\n]\n")
