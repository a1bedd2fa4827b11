"""Run array work on several cores."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from qpfit.numerics.cores import core_count


def for_chunks(work: Callable[[slice], None], size: int, chunk: int) -> None:
    """Call `work` on consecutive slices. The slices do not depend on the thread count, so nor does the result."""
    slices = deque(slice(start, min(start + chunk, size)) for start in range(0, size, chunk))

    def take_turns() -> None:
        try:
            while part := _next_of(slices):
                work(part)
        finally:
            slices.clear()  # so that an error or an interrupt stops the others

    # This thread works too. If it only waited, the scheduler would often put all the new ones on one core.
    if len(slices) < 2 or (helpers := min(core_count(), len(slices)) - 1) < 1:
        return take_turns()
    with ThreadPoolExecutor(helpers) as pool:
        others = [pool.submit(take_turns) for _ in range(helpers)]
        take_turns()
    for other in others:
        other.result()


def _next_of(slices: deque[slice]) -> slice | None:
    try:
        return slices.popleft()
    except IndexError:
        return None
