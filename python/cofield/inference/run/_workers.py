"""Where parallel work runs: the caller's executor, or workers of our own."""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import cofield._core as _core


def as_executor(executor: Any) -> Executor:
    """A concurrent.futures executor, from one or from a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}")
    return executor


def _start_worker(threads: int) -> None:
    # The parent answers Ctrl-C, and its workers do not outlive it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _core.set_threads(threads)

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def own_workers(tasks: int, native: bool) -> Executor:
    """Workers that share this process's memory: forks where that is safe, and otherwise threads.

    Small models spend their time in Python, where threads would take turns. Those that spend it in `native`
    code get threads, since each fork would come to hold its own copy of much of their memory.
    """
    if native:
        # New threads do not reuse what this one has freed.
        _core.release_freed()
    cores = _core.get_threads()
    count = min(tasks, cores)
    safe = sys.platform == "linux" and "jax" not in sys.modules and multiprocessing.parent_process() is None
    if count == 1 or native or not safe or threading.current_thread() is not threading.main_thread():
        return ThreadPoolExecutor(count)
    return ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _start_worker, (cores // count,))
