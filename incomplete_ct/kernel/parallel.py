"""Work that is spread over cores."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from incomplete_ct.exceptions import OptionError


def check_jobs(n_jobs: int | None) -> None:
    """Refuse what is not a number of workers."""
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or not n_jobs):
        raise OptionError(f"n_jobs={n_jobs!r} must be a number of workers, or -1 for all.")


def spread(
    run: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[Any]:
    """Call `run` with each task's arguments, in order; on joblib workers unless `n_jobs` is 1."""
    check_jobs(n_jobs)
    if n_jobs == 1:
        return (run(*task) for task in tasks)
    try:
        import joblib
    except ImportError:
        raise ImportError("n_jobs= needs joblib: pip install joblib threadpoolctl") from None
    streams = getattr(joblib.parallel.get_active_backend()[0], "supports_return_generator", False)
    pool = joblib.Parallel(n_jobs and int(n_jobs), return_as="generator" if streams else "list")
    return iter(pool(joblib.delayed(run)(*task) for task in tasks))


_SETTING_BLAS = threading.RLock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread, if threadpoolctl is there to do it.

    BLAS rounds differently on another number of threads, and one draw that differs changes the
    rest of a chain. So a chain must have the same number here as on a worker. The setting may be
    the whole process's, so Python's threads take turns: each then restores what it found.
    """
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:
        yield
        return
    with _SETTING_BLAS, threadpool_limits(1, "blas"):
        yield
