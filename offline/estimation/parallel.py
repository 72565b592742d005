"""Running independent tasks on all cores, and showing how many are done."""

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

from streamfilter.compile.notice import compiling_elsewhere, on_compiling
from streamfilter.model.arrays import whole_number
from streamfilter.progress import watched_by

Result = TypeVar("Result")
Task = Callable[[], Result]

#: Processes take a second or two to start, which pays off only for more CPU-seconds than this.
WORTH_PROCESSES = 6.0
#: The cores are all busy already, so linear algebra gains nothing from threads of its own.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_WORKER_LIFE = ExitStack()


def worker_count(workers: int | None) -> int:
    """By default the cores that this process may use, within a container's limit."""
    if workers is not None:
        return whole_number(workers, "workers", 1)
    import loky

    return int(loky.cpu_count())


def progress_bar(total: int, unit: str, shown: bool | None) -> Any:
    """With `shown` None, the bar appears only on a terminal."""
    from tqdm import tqdm

    return tqdm(
        total=total, desc="fit", unit=unit, file=sys.stderr, disable=None if shown is None else not shown
    )


def _leave_with_parent(parent: int) -> None:
    """A worker would otherwise wait for ever after its parent was killed."""
    import signal

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _start_worker(parent: int, compiles: Any) -> None:
    _leave_with_parent(parent)
    _WORKER_LIFE.enter_context(on_compiling(compiles.release))


def _listen(compiles: Any, ended: threading.Event) -> None:
    """Pass on that a worker compiles. It releases a semaphore, which a killed worker cannot leave locked."""
    while not compiles.acquire(True, 0.05):
        if ended.is_set():
            return
    compiling_elsewhere()


def _drain(executor: Executor, waiting: dict[int, Task[Result]]) -> Iterator[Result]:
    futures = {executor.submit(task): number for number, task in waiting.items()}
    for future in as_completed(futures):
        result = future.result()
        del waiting[futures[future]]
        yield result


def _in_processes(waiting: dict[int, Task[Result]], workers: int) -> Iterator[Result]:
    """loky starts fresh interpreters that do not import the user's script, so it needs no main guard."""
    import loky

    compiles = loky.backend.get_context().Semaphore(0)
    executor = loky.ProcessPoolExecutor(
        min(workers, len(waiting)),
        initializer=_start_worker,
        initargs=(os.getpid(), compiles),
        env=_ONE_THREAD,
    )
    try:
        with watched_by(partial(_listen, compiles)):
            yield from _drain(executor, waiting)
    except (pickle.PicklingError, BrokenExecutor):
        # What cannot be sent, or lost its worker, stays in `waiting` and is done in this process.
        pass
    finally:
        executor.shutdown(kill_workers=bool(waiting))


def run_all(tasks: Sequence[Task[Result]], workers: int, threadable: bool) -> Iterator[Result]:
    """The results of tasks of about equal size, in any order. `threadable` tasks mostly release the GIL.

    The first task runs here, and its cost decides where the others do.
    """
    waiting = dict(enumerate(tasks))
    if waiting and workers > 1:
        began = time.thread_time()
        result = waiting.pop(0)()
        remaining = (time.thread_time() - began) * len(waiting)
        yield result
        if len(waiting) > 1 and remaining > WORTH_PROCESSES:
            yield from _in_processes(waiting, workers)
        elif threadable:
            executor = ThreadPoolExecutor(workers)
            try:
                yield from _drain(executor, waiting)
            finally:
                executor.shutdown(cancel_futures=True)
    for task in waiting.values():
        yield task()
