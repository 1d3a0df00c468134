import shutil
import subprocess
import sys
from pathlib import Path

from pymc_quantile.numerics import jit

CALLER = """from pymc_quantile.numerics.jit import kernel
from pymc_quantile.common import (
    middle,
)
VALUE = middle.VALUE
@kernel
def answer():
    return VALUE
"""
SCRIPT = "from pymc_quantile.caller import answer; print(answer(), len(answer.stats.cache_hits))"


def test_a_cached_kernel_follows_a_change_in_another_file(tmp_path):
    common = tmp_path / "pymc_quantile" / "common"
    common.mkdir(parents=True)
    shutil.copy(Path(jit.__file__), common)
    (common.parent / "__init__.py").touch()
    (common.parent / "caller.py").write_text(CALLER)
    (common / "middle.py").write_text("from pymc_quantile.common.far import VALUE")

    def answer_and_hits(value):
        (common / "far.py").write_text(f"VALUE = {value}")
        printed = subprocess.check_output([sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path)
        return [int(word) for word in printed.split()]

    assert [answer_and_hits(value) for value in (1, 1, 2)] == [[1, 0], [1, 1], [2, 0]]
