"""Long runs of tasks: results handed over in order, and a bar for those who ask."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TypeVar

from tqdm.auto import tqdm

from .threads import parallel_map

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_DELAY = 2.0  # seconds before a bar appears
_TICK = 0.5  # seconds


def run_in_order(
    function: Callable[[_Task], _Result],
    tasks: Sequence[_Task],
    consume: Callable[[_Result], object] | None = None,
    *,
    parallel: bool = True,
    label: str | None = None,
) -> None:
    """`parallel_map` that passes each result to `consume`, one at a time and in the tasks' order.

    So sums do not depend on the threads, and few results exist at once. With a `label`, a run that
    takes a while shows a progress bar on standard error.
    """
    lock = threading.Lock()
    waiting: dict[int, _Result] = {}
    done = 0
    bar = tqdm(desc=label, total=len(tasks), delay=_DELAY, leave=False) if label else nullcontext()

    def run(index: int) -> None:
        nonlocal done
        result = function(tasks[index])
        with lock:
            waiting[index] = result
            while done in waiting:
                result = waiting.pop(done)
                if consume is not None:
                    consume(result)
                done += 1
            if isinstance(bar, tqdm):
                bar.update()

    with bar:
        parallel_map(run, range(len(tasks)), parallel=parallel)


@contextmanager
def ticking(label: str, is_shown: bool) -> Iterator[None]:
    """Show the time that work of unknown length has taken, if it takes a while."""
    if not is_shown:
        yield
        return
    done = threading.Event()

    def tick() -> None:
        with tqdm(desc=label, bar_format="{desc}: {elapsed}", delay=_DELAY, leave=False) as bar:
            while not done.wait(_TICK):
                bar.update()

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
