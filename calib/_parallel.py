"""Share a command's independent tasks, such as its figures, among the processor's cores.

The workers are forked, so they start at once with everything that the command has imported and
read, and only the results are pickled. A freshly started worker would take longer to import the
package than most commands take in all.

Forking is safe only on Linux, and only while no other thread is at work. A library must also not
fork its caller's process unasked. So the tasks run in the calling process unless the `calib`
command has entered `forking_allowed`. The results are the same either way.
"""

import gc
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar, cast

Item = TypeVar("Item")
Result = TypeVar("Result")

# The name of the thread that shows a command's progress. It opens no file, and it holds
# `NO_FORK` while it writes, so it does not count as a thread at work.
PROGRESS_THREAD = "calib-progress"
# No worker is forked while this lock is held. A worker that was forked in the middle of a write
# would inherit a stream that is locked for ever.
NO_FORK = threading.Lock()
_MOST_WORKERS = 4  # Each worker needs memory of its own, and a command has only tens of tasks.
_MAY_FORK: ContextVar[bool] = ContextVar("may_fork", default=False)
# In a worker, this holds the function and the items that it inherited.
_TASKS: ContextVar[tuple[Callable[[Any], Any], Sequence[Any]]] = ContextVar("tasks")


def is_only_thread() -> bool:
    """Return whether the calling thread is the only one at work in this process."""
    return sum(thread.name != PROGRESS_THREAD for thread in threading.enumerate()) == 1


@contextmanager
def forking_allowed() -> Iterator[None]:
    """Let `in_parallel` fork this process, for the duration of a `with` block."""
    token = _MAY_FORK.set(sys.platform == "linux")
    try:
        yield
    finally:
        _MAY_FORK.reset(token)


@contextmanager
def in_parallel(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    effort: Callable[[Item], float] = lambda _: 0,
    or_threads: bool = False,
) -> Iterator[Iterator[Result]]:
    """Apply a function to each item, in worker processes if they are allowed.

    Workers start at once, so the caller may do other work before it takes the results. A task that
    itself calls `in_parallel` starts no further workers.

    Args:
        function: The task. Whatever it changes, other than its result, is lost in a worker.
        items: The argument of each call.
        effort: Estimates the time that an item takes, on any scale. Workers take the longest tasks
            first, so that they finish together.
        or_threads: Whether to use two threads where no process may be forked. That suits a function
            that is safe in threads, and that releases the interpreter's lock for part of its work.

    Yields:
        An iterator over the results, in the order of the items. It raises any error of a task when
        it reaches that task. An error that leaves the block ends the workers at once.
    """
    with ExitStack() as stack:
        results = None
        if (count := min(len(items), _available_workers())) > 1:
            from threadpoolctl import threadpool_limits

            # The workers inherit a limit of one thread for linear algebra. They already use every
            # core, and OpenMP's threads do not survive a fork.
            stack.enter_context(threadpool_limits(1))
            # A system may refuse more processes or threads, or lack the semaphores that they need.
            with suppress(OSError, RuntimeError):
                results = stack.enter_context(_forked(function, items, effort, count))
        if results is None and or_threads and len(items) > 1:
            from concurrent.futures import ThreadPoolExecutor

            threads = ThreadPoolExecutor(2)
            stack.callback(threads.shutdown, cancel_futures=True)
            results = threads.map(function, items)
        yield results or map(function, items)


def _available_workers() -> int:
    """Return the number of workers that may be forked now, which is 0 if forking is not allowed."""
    if not (_MAY_FORK.get() and is_only_thread()):
        return 0
    return min(len(os.sched_getaffinity(0)), _MOST_WORKERS)


@contextmanager
def _forked(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    effort: Callable[[Item], float],
    count: int,
) -> Iterator[Iterator[Result]]:
    """Do the work of `in_parallel` in `count` forked workers."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    import cloudpickle  # noqa: F401 (The workers need it, and inherit it.)

    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(
        count, multiprocessing.get_context("fork"), _start_worker, (function, items)
    )

    def result(position: int) -> Any:
        with suppress(Exception):
            return pickle.loads(futures.pop(position).result())
        # A task that failed is run again here. It then raises its error whole, which pickling may
        # not preserve, or else succeeds if the system had killed its worker for want of memory.
        return function(items[position])

    try:
        with NO_FORK, warnings.catch_warnings():
            # Python 3.12 warns of the progress thread, which the lock has made harmless.
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            longest_first = sorted(range(len(items)), key=lambda j: -effort(items[j]))
            futures = {j: pool.submit(_run_task, j) for j in longest_first}
        yield map(result, range(len(items)))
    except BaseException:
        # After an error or an interruption, nobody is waiting for the tasks that are under way.
        for worker in set(multiprocessing.active_children()) - others:
            with suppress(ProcessLookupError):
                os.kill(cast(int, worker.pid), signal.SIGUSR1)
        raise
    finally:
        with suppress(RuntimeError):  # The pool's thread may never have started.
            pool.shutdown(cancel_futures=True)
        # A pool that started only in part does not end its workers.
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()


def _start_worker(function: Callable[[Any], Any], items: Sequence[Any]) -> None:
    """Prepare a newly forked worker, which keeps the function and the items for `_run_task`."""
    # Ctrl-C reaches every process of the command. The parent answers it, and ends the workers with
    # SIGUSR1. That is held back between tasks, or the parent could wait for half of a result.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGUSR1])
    _TASKS.set((function, items))
    gc.freeze()  # A collection would copy every page of the objects that the worker inherited.
    # This second thread also keeps the worker from forking.
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """End this worker as soon as its parent is gone, since a killed parent cannot end it."""
    from multiprocessing import parent_process

    if parent := parent_process():
        parent.join()
        os._exit(1)


def _run_task(position: int) -> bytes:
    """Run a task in a worker, and pack its result with cloudpickle, which can pickle lambdas."""
    import cloudpickle

    function, items = _TASKS.get()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])
    try:
        return bytes(cloudpickle.dumps(function(items[position])))
    finally:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
