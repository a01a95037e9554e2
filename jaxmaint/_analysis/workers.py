"""Running a sweep's blocks on this machine's cores, or on an executor such as a Dask client."""

import contextlib
import functools
import itertools
import os
import pickle
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from typing import Any

import numpy as np

from jaxmaint._analysis.settings import Block, Settings
from jaxmaint._analysis.sweep_kernel import Job, Results, visible_devices
from jaxmaint._errors import ModelError


def thread_count() -> int:
    """One call for each core, or two on other devices, so that one is always waiting its turn."""
    devices = visible_devices()
    if devices[0].platform != "cpu":
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // len(devices))


def run_blocks(
    job: Job, settings: Settings, blocks: Iterable[Block], executor: Any
) -> Generator[tuple[Block, Results], None, None]:
    """Each block with its results, as they finish. Only a few are under way, so memory is flat."""
    with contextlib.ExitStack() as stack:
        task: Callable[[np.ndarray], Results]
        if executor is None:
            workers = thread_count()
            pool: Any = stack.enter_context(futures.ThreadPoolExecutor(workers))
            task = functools.partial(job.run, devices=visible_devices())
            # Compile here, once, where Ctrl-C can reach it.
            task(np.empty((0, len(settings.columns))))
        else:
            pool, workers = _as_executor(executor)
            task = functools.partial(_run_pickled, _pickled(job))
        waiting = iter(blocks)
        running: dict[futures.Future[Results], Block] = {}
        try:
            while True:
                for block in itertools.islice(waiting, 2 * workers - len(running)):
                    running[pool.submit(task, settings.values(block))] = block
                if not running:
                    return
                for done in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    yield running.pop(done), done.result()
        finally:
            for future in running:
                future.cancel()


def _as_executor(executor: Any) -> tuple[Any, int]:
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False), max(4, sum(executor.nthreads().values()))
    if not isinstance(executor, futures.Executor):
        raise ModelError(
            f"executor must be a Dask client or a concurrent.futures executor, not {executor!r}."
        )
    return executor, max(4, os.cpu_count() or 1)


def _pickled(job: Job) -> bytes:
    try:
        import cloudpickle
    except ImportError:
        return pickle.dumps(job)
    return cloudpickle.dumps(job)


def _run_pickled(job: bytes, values: np.ndarray) -> Results:
    return _unpickled(job).run(values, visible_devices())


# Every unpickling makes a new build function, which JAX would compile again.
@functools.lru_cache(maxsize=8)
def _unpickled(job: bytes) -> Job:
    return pickle.loads(job)
