"""Tasks on a Dask cluster. Calls and replies travel as pickled bytes, which Dask does not look into."""

import contextlib
import time
from collections.abc import Generator, Sequence
from typing import Any

from acnet.errors import InputError
from acnet.parallel.tasks import failure, on_processes

_CONNECT = 10.0  # seconds to reach the scheduler
_NO_WORKERS = 120.0  # seconds that tasks wait while there is no worker: an adaptive cluster needs some
_POLL = 1.0


def on_cluster(calls: Sequence[bytes], address: str) -> Generator[tuple[int, bytes], None, None]:
    with _connect(address) as client:
        waiting = {
            client.submit(acnet_task, call, pure=False, priority=-index): index
            for index, call in enumerate(calls)
        }
        staffed = time.monotonic()
        while waiting and time.monotonic() - staffed < _NO_WORKERS:
            for future in _finished(list(waiting)):
                yield waiting.pop(future), _reply(future)
                staffed = time.monotonic()
            with contextlib.suppress(OSError, RuntimeError):  # a lost scheduler cancels the futures
                staffed = time.monotonic() if waiting and client.nthreads() else staffed
        for index in waiting.values():
            yield index, failure(f"the Dask scheduler at {address} had no worker for {_NO_WORKERS:g} s")


def acnet_task(call: bytes) -> bytes:
    """Runs on a worker, in a child process: Pyomo is not thread-safe, nor can a thread be ended."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    replies = dict(on_processes([call], 1, wanted=lambda: task.state != "cancelled"))
    return replies.get(0) or failure("it was cancelled")


def _connect(address: str) -> Any:
    if ":" not in address:
        raise InputError(
            f"the scheduler is 'serial' or a Dask address such as tcp://127.0.0.1:8786, not {address!r}"
        )
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a Dask scheduler needs the dask extra: pip install 'acnet[dask]'") from None
    try:
        return Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"no Dask scheduler can be reached at {address}: {error}") from None


def _finished(futures: list[Any]) -> list[Any]:
    from distributed import wait

    with contextlib.suppress(Exception):  # a time-out or a cancelled future: each future says how it stands
        wait(futures, timeout=_POLL, return_when="FIRST_COMPLETED")
    return [future for future in futures if future.done()]


def _reply(future: Any) -> bytes:
    try:
        return future.result()
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        return failure(f"Dask could not run it (its scheduler and workers need acnet too): {cause}")
