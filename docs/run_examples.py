"""Run the Python blocks of each page, and the docstrings' examples: `./run examples`."""

import contextlib
import doctest
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_quantile as pq
import pymc_quantile.bambi
import pymc_quantile.sklearn

if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages or sorted(Path(__file__).resolve().parent.glob("*.md")):
            blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)
            print(f"{page.name}: {len(blocks)} blocks", flush=True)
            exec(compile("".join(blocks), str(page), "exec"), {"__name__": "__main__"})

        runner = doctest.DocTestRunner()
        names = {"np": np, "pm": pm, "pq": pq}
        public = [getattr(pq, name) for name in pq.__all__]
        public += [pymc_quantile.sklearn.PyramidRegressor, pymc_quantile.bambi.PyramidFamily]
        for item in [] if pages else public:
            tests = [
                test for test in doctest.DocTestFinder().find(item, globs=names) if test.examples
            ]
            if not tests:
                sys.exit(f"{item.__name__} has no example.")
            for test in tests:
                # Progress bars would count as an example's output.
                for example in test.examples:
                    example.want = example.want or "..."
                    example.options = {doctest.ELLIPSIS: True}
                runner.run(test)
    sys.exit(runner.summarize().failed)
