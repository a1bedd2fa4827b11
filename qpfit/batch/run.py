"""Keep the workers fed, and survive their deaths."""

import os
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from astropy.table import Table

from qpfit.api.combinations import FitRequest, refuse_impossible
from qpfit.api.parts import Parts
from qpfit.api.sources import READER_OPTIONS, Source
from qpfit.atomic import PathLike
from qpfit.batch.centers import cut_from_box, items_at_centers
from qpfit.batch.fingerprint import fingerprints
from qpfit.batch.items import BatchItem, find_items
from qpfit.batch.pools import open_pool
from qpfit.batch.store import BatchDirectory
from qpfit.batch.work import FinishedFit, failure, fit_item
from qpfit.errors import FitWarning, InputError
from qpfit.io.tables import TableSource
from qpfit.options import FLAGS_OF, FitOptions
from qpfit.progress import progress_bar
from qpfit.version import code_version


def fit_many(
    sources: Source | Mapping[str, Source | Parts],
    directory: PathLike,
    *,
    by: str | int | None = None,
    centers: TableSource | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    system: bool = False,
    progress: bool = True,
    **options: Any,
) -> Table:
    """Fit every object, write a model for each, and return the summary as an Astropy table.

    `sources` is a list of files, job files or tables, or a mapping from names to anything that `fit` takes. With `by`,
    the rows of all sources are grouped by that column. The options are those of `fit`, and replace a job's. A rerun
    skips the objects whose input, options and qpfit are unchanged. `scheduler` is the address of a Dask scheduler,
    whose workers must see any files named. A dict of parts is fitted with `fit_system`, as each snapshot is
    with `system`. `centers` is a table of x, y, z and radius, or its path: the one source is then a box, which is read
    once, and a halo is fitted at each row.

    >>> laws = {"cusp": qpfit.profiles.Hernquist(), "core": qpfit.profiles.Plummer()}
    >>> qpfit.fit_many(laws, "laws", workers=1, progress=False)["status"].tolist()
    ['ok', 'ok']
    """
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"workers must be a whole number of at least 1, not {workers!r}")
    if unknown := set(options) - {*FLAGS_OF, *READER_OPTIONS}:
        raise InputError(f"fit has no option {unknown.pop()!r}")
    shared = FitOptions(**{name: value for name, value in options.items() if name in FLAGS_OF})
    refuse_impossible(FitRequest(shared))  # before any worker starts
    store, items = BatchDirectory(directory), find_items(sources, by, options)
    items = [replace(item, is_system=True) for item in items] if system else items
    if centers is not None:
        if len(items) != 1 or by is not None:
            raise InputError(f"centers (--centers) goes with one snapshot, and here are {len(items)} objects")
        items = items_at_centers(items[0], centers)
    if not items:
        raise InputError("there is nothing to fit")
    for item in items:
        store.refuse_foreign_model(item)

    prints = fingerprints(items)
    rows = [store.finished(item, mark) for item, mark in zip(items, prints, strict=True)]
    waiting = deque(i for i, row in enumerate(rows) if row is None)
    reused = len(items) - len(waiting)
    with ExitStack() as stack:
        if centers is not None and waiting:
            store.directory.mkdir(parents=True, exist_ok=True)
            cut = stack.enter_context(cut_from_box([items[i] for i in waiting], store.directory, progress))
            for i, item in zip(waiting, cut, strict=True):
                items[i] = item
        bar = stack.enter_context(progress_bar(len(waiting), "fits", progress))

        def keep(i: int, done: FinishedFit) -> None:
            rows[i] = store.keep(items[i], prints[i], done)
            bar.update()

        def task(i: int) -> BatchItem:
            return items[i] if scheduler is None else items[i].with_paths(os.path.abspath)

        while waiting:
            # Any of the fits under way may have killed the worker, so each gets one more try, alone.
            suspects = deque(_run(waiting, task, keep, workers, scheduler))
            while suspects:
                for i in _run(suspects, task, keep, 1, scheduler, alone=True):
                    keep(i, failure("its worker died twice, perhaps for lack of memory", final=False))
    table = store.summarise([row for row in rows if row is not None])
    table.meta["reused"] = reused
    if others := sorted(set(table["qpfit_version"]) - {code_version()}):
        message = f"the workers run qpfit {', '.join(others)}, and this is {code_version()}; a rerun fits those again"
        warnings.warn(message, FitWarning, stacklevel=2)
    return table


def _run(
    waiting: deque[int],
    task: Callable[[int], BatchItem],
    keep: Callable[[int, FinishedFit], None],
    workers: int | None,
    scheduler: str | None,
    alone: bool = False,
) -> list[int]:
    """Work through `waiting` until it is empty or the pool breaks. Returns the fits that were lost."""
    running: dict[Future, int] = {}
    lost: list[int] = []
    with open_pool(workers, scheduler, len(waiting)) as (pool, most):
        while running or (waiting and not lost):
            while waiting and not lost and len(running) < (1 if alone else most):
                i = waiting.popleft()
                try:
                    running[pool.submit(fit_item, task(i))] = i
                except BrokenExecutor:
                    lost.append(i)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                i = running.pop(future)
                if future.cancelled():
                    raise InputError("the Dask scheduler was lost; the finished fits are kept, and a rerun resumes")
                error = future.exception()
                if error is None:
                    keep(i, future.result())
                elif isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
                    lost.append(i)
                else:
                    keep(i, failure(f"it could not be sent to a worker: {type(error).__name__}: {error}", final=False))
    return lost
