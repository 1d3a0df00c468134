"""Run the Python blocks of each page, and the docstrings' examples: `./run examples`.

Name pages to run only those. With `--write`, the text block that follows a Python block is replaced
by what that block prints.
"""

import argparse
import contextlib
import doctest
import functools
import io
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_quantile as pq
import pymc_quantile.bambi
import pymc_quantile.sklearn

BLOCK = re.compile(r"^```(python|text)\n(.*?)^```", re.M | re.S)


def run_page(page):
    """Run a page's Python blocks in order, and return its text with today's outputs."""
    printed = io.StringIO()
    # Only the page's own calls of `print` are caught, and not the samplers' progress bars.
    names = {"__name__": "__main__", "print": functools.partial(print, file=printed)}

    def run_or_fill(block):
        language, content = block.groups()
        if language == "python":
            printed.seek(0)
            printed.truncate()
            exec(compile(content, str(page), "exec"), names)
            return block[0]
        lines = [line.rstrip() for line in printed.getvalue().splitlines()]
        return "\n".join(["```text", *lines, "```"])

    return BLOCK.sub(run_or_fill, page.read_text())


def run_docstrings():
    """Run the example of every public name, and return how many failed."""
    runner = doctest.DocTestRunner()
    names = {"np": np, "pm": pm, "pq": pq}
    public = [getattr(pq, name) for name in pq.__all__]
    public += [pymc_quantile.sklearn.PyramidRegressor, pymc_quantile.bambi.PyramidFamily]
    for item in public:
        tests = [test for test in doctest.DocTestFinder().find(item, globs=names) if test.examples]
        if not tests:
            sys.exit(f"{item.__name__} has no example.")
        for test in tests:
            # Progress bars would count as an example's output.
            for example in test.examples:
                example.want = example.want or "..."
                example.options = {doctest.ELLIPSIS: True}
            runner.run(test)
    return runner.summarize().failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=lambda name: Path(name).resolve())
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in options.pages or sorted(Path(__file__).resolve().parent.glob("*.md")):
            print(page.name, flush=True)
            text = run_page(page)
            if options.write:
                page.write_text(text)
        failures = 0 if options.pages else run_docstrings()
    sys.exit(failures)
