"""Run every benchmark on one replicate, to show that each still works: `./run benchmark trials`.

Name scripts to run only those. Their figures mean nothing at this size, so only failures are shown.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve()


def all_scripts():
    """Return the files here that can be run, as opposed to those that only hold data or models."""
    paths = sorted(HERE.parent.glob("*.py"))
    return [path for path in paths if path != HERE and '== "__main__"' in path.read_text()]


def passes(script):
    """Run one script's trial, and return whether it printed its figures and ended well."""
    began = time.perf_counter()
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    run = subprocess.run(
        [sys.executable, script, "--trial"], env=env, capture_output=True, text=True
    )
    has_passed = run.returncode == 0 and bool(run.stdout.strip())
    outcome = "passed" if has_passed else f"FAILED\n{run.stderr[-3000:]}"
    print(f"{script.stem}, {time.perf_counter() - began:.0f} s: {outcome}", flush=True)
    return has_passed


if __name__ == "__main__":
    scripts = [HERE.with_stem(name) for name in sys.argv[1:]] or all_scripts()
    with ThreadPoolExecutor(int(os.environ.get("WORKERS", os.cpu_count()))) as pool:
        sys.exit(not all(list(pool.map(passes, scripts))))
