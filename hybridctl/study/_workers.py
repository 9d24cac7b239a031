"""Do a study's jobs here, in other processes, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, TypeVar

from hybridctl._errors import ProblemError, import_extra

_Job = TypeVar("_Job")
_Outcome = TypeVar("_Outcome")
_WAIT = 60  # seconds, for a cluster's first worker


def finished(
    work: Callable[[_Job], _Outcome], jobs: Sequence[_Job], workers: int, client: Any
) -> Generator[tuple[_Job, _Outcome | None], None, None]:
    """Yield each job with its outcome as it is finished, or with None if it kills its worker."""
    calls = [functools.partial(work, job) for job in jobs]
    outcomes = _on_joblib(calls, workers) if client is None else _on_dask(calls, client)
    with contextlib.closing(outcomes):
        for j, outcome in outcomes:
            yield jobs[j], outcome


def _numbered(j: int, call: Callable[[], Any]) -> tuple[int, Any]:
    return j, call()


def _on_joblib(calls: Sequence[Any], workers: int) -> Generator[tuple[int, Any], None, None]:
    import joblib

    def run(numbers: list[int]) -> Iterator[tuple[int, Any]]:
        # Without max_nbytes, large arrays would reach the workers as read-only memory maps.
        pool = joblib.Parallel(workers, return_as="generator_unordered", max_nbytes=None)
        with contextlib.suppress(BrokenExecutor):
            for j, outcome in pool(joblib.delayed(_numbered)(j, calls[j]) for j in numbers):
                del pending[j]
                yield j, outcome

    pending = dict.fromkeys(range(len(calls)))
    while pending:
        yield from run(list(pending))
        # A dead worker takes the pool with it, so the jobs that were running are tried alone.
        for j in list(pending)[: joblib.effective_n_jobs(workers)]:
            yield from run([j])
            if j in pending:
                yield j, pending.pop(j)


def _on_dask(calls: Sequence[Any], client: Any) -> Generator[tuple[int, Any], None, None]:
    """joblib's own Dask backend would stay in this process if the cluster has only one thread."""
    distributed = import_extra("distributed", "dask")
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client))
            except (OSError, ValueError) as error:
                raise ProblemError(f"No Dask scheduler at {client!r}: {error}") from None
        futures = {client.submit(call, pure=False): j for j, call in enumerate(calls)}
        stack.callback(lambda: client.cancel(list(futures)))
        try:
            client.wait_for_workers(1, timeout=_WAIT)
        except TimeoutError:
            raise ProblemError(f"The Dask cluster has no worker after {_WAIT} s.") from None
        for future in distributed.as_completed(futures, loop=client.loop):
            died = isinstance(future.exception(), distributed.KilledWorker)
            yield futures[future], None if died else future.result()
