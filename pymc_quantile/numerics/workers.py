"""Run jobs on threads, in order, under a progress bar."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")
_MOST_CORES = 4  # by default, as in pm.sample


def blocks(length: int, cost: int) -> Iterator[slice]:
    """Cut an axis into slices that fit the cache, where each entry costs `cost` numbers."""
    step = max(1, 2**19 // max(cost, 1))
    return (slice(start, start + step) for start in range(0, length, step))


@dataclass(frozen=True)
class Workers:
    """A pool of threads. Results come in the jobs' order, so they do not depend on `cores`."""

    cores: int | None = None
    progressbar: bool = False

    def map(
        self, function: Callable[[Job], Result], jobs: Sequence[Job], title: str
    ) -> Iterator[Result]:
        """Yield `function(job)` for each job, under a progress bar with this `title`.

        Jobs should be short: Ctrl-C waits for those that have begun, and drops the others.
        """
        if len(jobs) == 1 or (self.cores == 1 and not self.progressbar):
            yield from map(function, jobs)
            return
        from rich.console import Console
        from rich.progress import Progress

        cores = self.cores or min(os.cpu_count() or 1, _MOST_CORES)
        console = Console(stderr=True)
        is_shown = self.progressbar and console.is_terminal
        bar = Progress(console=console, transient=True, disable=not is_shown)
        with ThreadPoolExecutor(cores) as pool:
            try:
                if is_shown:
                    bar.start()
                task = bar.add_task(title, total=len(jobs))
                # Only a few results wait at a time, which bounds the memory.
                running = [pool.submit(function, job) for job in jobs[:cores]]
                for position in range(cores, len(jobs) + cores):
                    result = running.pop(0).result()
                    running += [pool.submit(function, job) for job in jobs[position : position + 1]]
                    bar.advance(task)
                    yield result
            finally:
                if is_shown:
                    bar.stop()
