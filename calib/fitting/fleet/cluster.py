"""Send a fit's tasks to a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from calib.errors import InputError


@contextmanager
def cluster(address: str) -> Iterator[None]:
    """Within it, tasks run on the Dask cluster whose scheduler is at this address."""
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
