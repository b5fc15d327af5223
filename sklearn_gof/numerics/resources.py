"""How much memory a step may take, and how its pieces are spread over workers."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from typing import Any

from joblib import cpu_count, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController  # installed with scikit-learn

from ..exceptions import TooLargeError


def memory_budget() -> float:
    """Bytes that one step may hold: ``working_memory``, or the machine's memory if less."""
    budget = get_config()["working_memory"] * 2.0**20
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        budget = min(budget, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return float(budget)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse a step before it starts if it would exceed the budget."""
    if n_bytes > memory_budget():
        raise TooLargeError(
            f"{what} would need {_size(n_bytes)} of memory, and {_size(memory_budget())} is "
            f"allowed. {remedy}, or, if the machine has the memory, raise the limit with "
            f"sklearn.set_config(working_memory={int(n_bytes / 2**20) + 1})."
        )


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.1f} MB"


def blocks(n_items: int, item_bytes: float, target: float = 2.0**24) -> list[slice]:
    """Cut ``range(n_items)`` into slices of about ``target`` bytes, within the budget."""
    size = max(1, int(min(target, memory_budget() / 8) / max(item_bytes, 1)))
    return [slice(start, min(start + size, n_items)) for start in range(0, n_items, size)]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def run_tasks(
    function: Callable[..., Any],
    tasks: Iterable[tuple[Any, ...]],
    n_tasks: int,
    n_jobs: int | None = None,
    verbose: bool = False,
    prefer: str = "threads",
    local: bool = False,
) -> Iterator[Any]:
    """Yield ``function(*task)`` for each task, in order, on joblib's active back end.

    ``local`` tasks share large arrays, so run on this machine's threads whatever the back end.
    """
    with ExitStack() as stack:
        n_workers = effective_n_jobs(n_jobs) if n_tasks > 1 else 1
        n_workers = min(n_workers, cpu_count()) if local else n_workers
        if n_workers == 1:
            results: Iterable[Any] = (function(*task) for task in tasks)
        else:
            # joblib limits BLAS in the processes that it starts, but not among threads.
            blas = _thread_pools().select(user_api="blas")
            threads = min((pool["num_threads"] for pool in blas.info()), default=1)
            stack.enter_context(blas.limit(limits=max(1, threads // n_workers)))
            if local or getattr(get_active_backend(prefer)[0], "uses_threads", False):
                results = _on_threads(function, tasks, n_workers)
            else:
                results = _on_back_end(function, tasks, n_jobs, prefer)
        yield from _with_progress(results, n_tasks) if verbose else results


def _on_back_end(
    function: Callable[..., Any], tasks: Iterable[Any], n_jobs: int | None, prefer: str
) -> Any:
    try:
        parallel = Parallel(n_jobs, prefer=prefer, return_as="generator")
    except ValueError:  # this back end can only return a list
        parallel = Parallel(n_jobs, prefer=prefer)
    return parallel(delayed(function)(*task) for task in tasks)


def _on_threads(
    function: Callable[..., Any], tasks: Iterable[Any], n_workers: int
) -> Iterator[Any]:
    """joblib polls its threads every 10 ms, and lets unread results pile up. This does neither."""
    config, waiting = get_config(), deque[Future[Any]]()

    def configured(*task: Any) -> Any:
        with config_context(**config):
            return function(*task)

    with ThreadPoolExecutor(n_workers) as pool:
        for task in tasks:
            waiting.append(pool.submit(configured, *task))
            if len(waiting) > 2 * n_workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _with_progress(results: Iterable[Any], total: int) -> Iterator[Any]:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        for done, result in enumerate(results, 1):
            print(f"\rbootstrap: {done}/{total}", end="\n" * (done == total), file=sys.stderr)
            yield result
    else:
        yield from tqdm(results, total=total, desc="bootstrap", unit="batch")
