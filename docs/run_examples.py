"""Run the Python blocks of each page, and the docstrings' examples: `./run examples`.

The text block that follows a Python block must be what that block prints, within Monte Carlo error;
see `outputs.py`. With `--write` it is replaced instead. Name pages to run only those.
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
from outputs import differences

import pymc_quantile as pq
import pymc_quantile.bambi
import pymc_quantile.sklearn

DOCS = Path(__file__).resolve().parent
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


def check_page(page, text):
    """Show where today's `text` disagrees with the page's outputs, and return how often."""
    blocks = zip(BLOCK.findall(page.read_text()), BLOCK.findall(text))
    pairs = [
        pair for old, new in blocks if old[0] == "text" for pair in differences(old[1], new[1])
    ]
    for shown, printed in pairs:
        print(f"{page.name} shows\n    {shown}\nbut its example prints\n    {printed}", flush=True)
    return len(pairs)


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
    failures = 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in options.pages or [DOCS.with_name("README.md"), *sorted(DOCS.glob("*.md"))]:
            print(page.name, flush=True)
            text = run_page(page)
            if options.write:
                page.write_text(text)
            failures += check_page(page, text)
        failures += 0 if options.pages else run_docstrings()
    sys.exit(failures > 0)
