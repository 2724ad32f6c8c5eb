"""Distribute work over joblib's processes, a Dask cluster, or the command's forked workers."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from calib._parallel import in_parallel
from calib.errors import InputError

Result = TypeVar("Result")


def run_tasks(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], jobs: int | None
) -> Iterable[Result]:
    """Call a function with each task's arguments, in parallel if that is asked for.

    Callers divide their work into tasks without regard to `jobs`, so that results do not depend on
    it.

    Args:
        function: The function to call.
        tasks: The positional arguments of each call.
        jobs: The number of worker processes. With 1, or with a single task, the calls run in this
            process. With None, any `joblib.parallel_config` in force decides, such as that of
            `cluster`. If joblib is not in use at all, `in_parallel` decides.

    Returns:
        The results, in the order of the tasks. They may be computed only as they are iterated over.
    """
    if jobs == 1 or len(tasks) < 2:
        return (function(*task) for task in tasks)
    if jobs is None and "joblib" not in sys.modules:  # No configuration can be in force.
        return _run_by_default(function, tasks)
    from joblib import Parallel, delayed

    try:
        streaming = Parallel(jobs, return_as="generator")
    except ValueError:
        # The `multiprocessing` backend gives all results at once, and cannot pickle a lambda.
        import cloudpickle

        packed = (cloudpickle.dumps((function, task)) for task in tasks)
        return map(cloudpickle.loads, Parallel(jobs)(map(delayed(_run_packed), packed)))
    results: Iterable[Result] = streaming(delayed(function)(*task) for task in tasks)
    return results


def _run_by_default(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]
) -> Iterator[Result]:
    """Yield the result of each task, from forked workers if this process may have them."""
    with in_parallel(lambda task: function(*task), tasks) as results:
        yield from results


def _run_packed(packed: bytes) -> bytes:
    """Run a function and its arguments that cloudpickle has packed, and pack the result."""
    import cloudpickle

    function, task = cloudpickle.loads(packed)
    return bytes(cloudpickle.dumps(function(*task)))


@contextmanager
def cluster(address: str) -> Iterator[None]:
    """Run the tasks of `run_tasks` on a Dask cluster, for the duration of a `with` block.

    Args:
        address: The address of the cluster's scheduler.

    Yields:
        None, while the connection is open.

    Raises:
        InputError: If Dask is not installed, or the scheduler cannot be reached.
    """
    from joblib import parallel_config

    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: run `pip install "dask[distributed]"`.') from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}.") from None
    with client, parallel_config(backend="dask"):
        yield
