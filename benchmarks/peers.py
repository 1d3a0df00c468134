"""Run a peer in R, on one core. It needs Rscript and the peer's package."""

import json
import os
import subprocess
import tempfile
from pathlib import Path


def in_r(code, rscript="Rscript", **tables):
    """Return the value of R's `code`, a numeric vector. The code sees these data frames."""
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for name, table in tables.items():
            table.to_numpy(float).T.tofile(f"{folder}/{name}")
            values = f'readBin("{folder}/{name}", "double", {table.size})'
            names = ", ".join(map(json.dumps, table.columns))
            lines.append(
                f"{name} <- setNames(data.frame(matrix({values}, {len(table)})), c({names}))"
            )
        lines.append(f'writeLines(format(as.numeric({{{code}}}), digits=15), "{folder}/out")')
        Path(folder, "run.R").write_text("\n".join(lines))
        env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([rscript, f"{folder}/run.R"], check=True, env=env, stdout=subprocess.DEVNULL)
        return [float(v.replace("NA", "nan")) for v in Path(folder, "out").read_text().split()]
