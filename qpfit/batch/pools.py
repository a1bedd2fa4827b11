"""Local processes and a Dask cluster behind one `concurrent.futures` executor."""

import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

from qpfit.api.fit import fit
from qpfit.errors import InputError, import_extra
from qpfit.numerics.cores import core_count
from qpfit.numerics.processes import interpreters, may_start_processes

CONNECT_SECONDS = 15  # to wait for a Dask scheduler
QUEUED_PER_WORKER = 3  # enough to hide the round trip, and few enough that memory does not grow with the catalogue


class InProcess(Executor):
    """An executor that does each task as it is submitted, for where no process may be started."""

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        """Do the work now, and return a future that is already finished."""
        future: Future = Future()
        future.set_result(work(*arguments, **keywords))
        return future


@contextmanager
def open_pool(workers: int | None, scheduler: str | None, tasks: int) -> Iterator[tuple[Executor, int]]:
    """Yield an executor, local or on Dask, and the number of fits to have under way at once."""
    cores = core_count(for_batch=True)
    if scheduler is None and not may_start_processes():
        yield InProcess(), 1
        return
    if scheduler is None:  # even for one fit, which must not take the user's process with it if it is killed
        count = min(workers or cores, tasks)
        with interpreters(count, pickle.dumps(fit)) as pool:
            yield pool, QUEUED_PER_WORKER * count
        return
    distributed = import_extra("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        yield (
            client.get_executor(pure=False),
            QUEUED_PER_WORKER * (workers or max(sum(client.nthreads().values()), cores)),
        )
