"""The places where no public interface does what we need. `tests/common` watches each of them.

`common.jit` has one more, for Numba.
"""

import contextlib
import inspect
import threading
from collections.abc import Iterator

import pytensor
from pymc.stats.log_density import compute_log_density

_SETTINGS_LOCK = threading.RLock()


def computing_log_likelihood() -> bool:
    """Whether `pm.compute_log_likelihood` is the caller.

    It asks for the very logp that a sampler does, with no argument or hook to tell them apart. A
    likelihood with no pointwise terms would then give LOO a plausible, meaningless number.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not compute_log_density.__code__:
        frame = frame.f_back
    return frame is not None


@contextlib.contextmanager
def interpreted() -> Iterator[None]:
    """Let `pm.sample` run its graphs without compiling them, and in double precision.

    Its `compile_kwargs` do not reach the graphs for the initial point and the trace, which take
    longer to compile than a whole fit takes. PyTensor's settings are shared by all threads, so
    those take turns.
    """
    with _SETTINGS_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", floatX="float64"):
        yield
