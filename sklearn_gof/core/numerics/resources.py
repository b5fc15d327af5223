"""How much memory a step may take, and how its pieces are spread over workers."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import joblib
from joblib import cpu_count, effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config
from sklearn.utils import parallel as sklearn_parallel
from threadpoolctl import ThreadpoolController

from ...exceptions import TooLargeError, silenced, silencing
from .progress import counted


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
def blas_pools() -> ThreadpoolController:
    """Those of the BLAS libraries. Finding them is slow, so it is done once."""
    return ThreadpoolController().select(user_api="blas")


def run_tasks(
    function: Callable[..., Any],
    tasks: Iterable[tuple[Any, ...]],
    n_tasks: int,
    n_jobs: int | None = None,
    prefer: str = "threads",
    local: bool = False,
    label: str = "drawing",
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
            blas = blas_pools()
            threads = min((pool["num_threads"] for pool in blas.info()), default=1)
            stack.enter_context(blas.limit(limits=max(1, threads // n_workers)))
            # Processes are joblib's default. To ask for them would clash with require="sharedmem".
            hint = {"prefer": "threads"} if prefer == "threads" else {}
            backend = get_active_backend(**hint)[0]
            in_threads = local or getattr(backend, "supports_sharedmem", False)
            streams = local or backend.supports_return_generator
            # scikit-learn's Parallel hands the warning filters to other processes. In threads it
            # would rewrite those of this one.
            runner = joblib if in_threads else sklearn_parallel
            parallel = runner.Parallel(
                n_workers,
                backend="threading" if local else None,
                return_as="generator" if streams else "list",
                **hint,
            )
            in_context = partial(_in_context, get_config(), silenced(), function)
            results = parallel(runner.delayed(in_context)(*task) for task in tasks)
        yield from counted(results, n_tasks, label)


def _in_context(
    config: dict[str, Any],
    categories: tuple[type[Warning], ...],
    function: Callable[..., Any],
    *arguments: Any,
) -> Any:
    """Call a function in a worker, with the caller's configuration and silenced warnings."""
    with config_context(**config), silencing(categories):
        return function(*arguments)
