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
SCRIPT = """import logging
logging.basicConfig(level="INFO")
from pymc_quantile.caller import answer
print(answer(), len(answer.stats.cache_hits))
"""


def test_a_cached_kernel_follows_a_change_in_another_file_and_says_when_it_compiles(tmp_path):
    folder = tmp_path / "pymc_quantile" / "numerics"
    folder.mkdir(parents=True)
    shutil.copy(Path(jit.__file__), folder)
    (folder.parent / "__init__.py").touch()
    (folder.parent / "caller.py").write_text(CALLER)
    (folder / "middle.py").write_text("from pymc_quantile.numerics.far import VALUE")

    def answer_hits_and_notices(value):
        (folder / "far.py").write_text(f"VALUE = {value}")
        command = [sys.executable, "-B", "-c", SCRIPT]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, text=True)
        return [*map(int, run.stdout.split()), run.stderr.count("Compiling")]

    runs = [answer_hits_and_notices(value) for value in (1, 1, 2)]
    assert runs == [[1, 0, 1], [1, 1, 0], [2, 0, 1]]
