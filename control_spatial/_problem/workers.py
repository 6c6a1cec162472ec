"""Solve stacks of windows here, on several cores, or on any executor."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from typing import Any, Protocol

from threadpoolctl import ThreadpoolController

from .._arguments import count, is_scalar
from .._numerics.lq.confined import solve
from .._numerics.lq.problems import LQSolutions, LQStack
from .._progress import progress_bar

# Tasks that are cut and not yet collected. This bounds the memory that they hold.
_QUEUE = 64
_LIMITING = threading.Lock()


class Submitter(Protocol):
    """A `concurrent.futures` executor, or a Dask client."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]: ...


@dataclass(frozen=True)
class Runner:
    workers: int = 1
    executor: Submitter | None = None
    progress: bool = False

    @classmethod
    def parse(cls, workers: int | None, executor: Submitter | None, progress: bool) -> "Runner":
        if executor is not None and workers is not None:
            raise ValueError("workers and executor were both given; pass only one of them")
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError("executor has no submit method; pass a concurrent.futures executor")
        if is_scalar(workers) and workers == -1:
            from joblib import cpu_count

            workers = cpu_count()
        return cls(1 if workers is None else count(workers, "workers", 1), executor, bool(progress))

    def solve(self, tasks: Iterable[LQStack], total: int) -> list[LQSolutions]:
        """Solve every task, in order; `total` counts their problems."""
        results = []
        with ExitStack() as stack:
            bar = stack.enter_context(progress_bar(total, "window")) if self.progress else None
            for solutions in stack.enter_context(closing(self._map(iter(tasks)))):
                results.append(solutions)
                if bar is not None:
                    bar.update(len(solutions.verdict))
        return results

    def _map(self, tasks: Iterator[LQStack]) -> Generator[LQSolutions, None, None]:
        first = list(islice(tasks, 2))
        tasks = chain(first, tasks)
        if self.executor is not None:
            with _one_blas_thread():
                yield from _submit(self.executor, tasks)
        elif self.workers > 1 and len(first) > 1:
            from joblib import Parallel, delayed

            # Processes, as threads queue for a lock in OpenBLAS on matrices this small.
            # The backend is named, as some that a caller may have set cannot stream results.
            pool = Parallel(
                self.workers, backend="loky", return_as="generator", batch_size=1, max_nbytes=None
            )
            yield from pool(map(delayed(_solve_on_one_thread), tasks))
        else:
            yield from map(solve, tasks)


def _submit(executor: Submitter, tasks: Iterable[LQStack]) -> Iterator[LQSolutions]:
    pending: deque[Future[LQSolutions]] = deque()
    try:
        for problems in tasks:
            pending.append(executor.submit(_solve_on_one_thread, problems))
            if len(pending) >= _QUEUE:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _solve_on_one_thread(problems: LQStack) -> LQSolutions:
    with _one_blas_thread():
        return solve(problems)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit the process, unless another thread does: only the one that sets a limit can lift it."""
    with ExitStack() as stack:
        if _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
