"""Run tasks here, on several cores, or on any executor."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice
from typing import Any, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

from .._arguments import count, is_scalar
from .._numerics.arrays.stacks import slices
from .._numerics.lq.confined import solve
from .._numerics.lq.problems import LQSolutions, LQStack
from .._progress import progress_bar

# Tasks that are cut and not yet collected. This bounds the memory that they hold.
_QUEUE = 64
# The runs into which small tasks are gathered for an executor, whose size is not known.
_RUNS = 8
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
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
            for solutions in stack.enter_context(closing(self._map(solve, iter(tasks)))):
                results.append(solutions)
                if bar is not None:
                    bar.update(len(solutions.verdict))
        return results

    def map(
        self, function: Callable[[_Task], _Result], tasks: Sequence[_Task]
    ) -> Iterator[_Result]:
        """Apply a function that can be pickled to many small tasks, sent out in a few runs."""
        if len(tasks) == 1 or (self.executor is None and self.workers == 1):
            return map(function, tasks)
        runs = _RUNS if self.executor else self.workers
        batches = (tasks[run] for run in slices(len(tasks), 1, -(-len(tasks) // runs)))
        with closing(self._map(partial(_each, function), batches)) as results:
            return chain.from_iterable(list(results))

    def _map(
        self, function: Callable[[_Task], _Result], tasks: Iterator[_Task]
    ) -> Generator[_Result, None, None]:
        first = list(islice(tasks, 2))
        tasks = chain(first, tasks)
        if self.executor is not None:
            with one_blas_thread():
                yield from _submit(self.executor, function, tasks)
        elif self.workers > 1 and len(first) > 1:
            from joblib import Parallel, delayed

            # Processes, as threads queue for a lock in OpenBLAS on matrices this small.
            # The backend is named, as some that a caller may have set cannot stream results.
            pool = Parallel(
                self.workers, backend="loky", return_as="generator", batch_size=1, max_nbytes=None
            )
            yield from pool(delayed(_on_one_thread)(function, task) for task in tasks)
        else:
            yield from map(function, tasks)


def _submit(
    executor: Submitter, function: Callable[[_Task], _Result], tasks: Iterable[_Task]
) -> Iterator[_Result]:
    pending: deque[Future[_Result]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(_on_one_thread, function, task))
            if len(pending) >= _QUEUE:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _each(function: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    return [function(task) for task in tasks]


def _on_one_thread(function: Callable[[_Task], _Result], task: _Task) -> _Result:
    with one_blas_thread():
        return function(task)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit the process, unless another thread does: only the one that sets a limit can lift it."""
    with ExitStack() as stack:
        if _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
