"""Local processes and a Dask cluster behind one `concurrent.futures` executor."""

import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from qpfit.batch.work import start_worker
from qpfit.errors import InputError, import_extra
from qpfit.numerics.threads import core_count

CONNECT_SECONDS = 15
ONE_THREAD = dict.fromkeys(("QPFIT_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@contextmanager
def open_pool(workers: int | None, scheduler: str | None, tasks: int) -> Iterator[tuple[Executor, int]]:
    """An executor, and how many fits it runs at once."""
    if scheduler is None:
        from loky import ProcessPoolExecutor  # unlike the standard one, it needs no __main__ guard in the user's script

        count = min(workers or core_count(), tasks)
        pool = ProcessPoolExecutor(count, initializer=start_worker, initargs=(os.getpid(),), env=ONE_THREAD)
        try:
            yield pool, count
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise
        pool.shutdown()
        return
    distributed = import_extra("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        yield client.get_executor(pure=False), workers or max(sum(client.nthreads().values()), core_count())
