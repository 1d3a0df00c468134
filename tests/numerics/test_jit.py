import shutil
import subprocess
import sys
from pathlib import Path

from pymc_quantile.numerics import jit

CALLER = """from pymc_quantile.numerics.jit import kernel
from pymc_quantile.numerics import (
    middle,
)
VALUE = middle.VALUE
@kernel
def answer():
    return VALUE
"""
SCRIPT = "from pymc_quantile.caller import answer; print(answer(), len(answer.stats.cache_hits))"


def test_a_cached_kernel_follows_a_change_in_another_file(tmp_path):
    folder = tmp_path / "pymc_quantile" / "numerics"
    folder.mkdir(parents=True)
    shutil.copy(Path(jit.__file__), folder)
    (folder.parent / "__init__.py").touch()
    (folder.parent / "caller.py").write_text(CALLER)
    (folder / "middle.py").write_text("from pymc_quantile.numerics.far import VALUE")

    def answer_and_hits(value):
        (folder / "far.py").write_text(f"VALUE = {value}")
        printed = subprocess.check_output([sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path)
        return [int(word) for word in printed.split()]

    assert [answer_and_hits(value) for value in (1, 1, 2)] == [[1, 0], [1, 1], [2, 0]]
