"""Independent tasks, run in this process, on local processes or on a Dask cluster.

Calls and replies travel as pickled bytes, which Dask does not look into.
"""

import contextlib
import os
import pickle
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from acnet.errors import InputError
from acnet.parallel import faults, process

T = TypeVar("T")
_ATTEMPTS = 2  # a process may be lost through no fault of its task
_POLL = 0.01  # seconds
_in_task = ContextVar("in_task", default=False)
_CONNECT = 10.0  # seconds to reach the scheduler
_NO_WORKERS = 120.0  # seconds that tasks wait while there is no worker: an adaptive cluster needs some
_CLUSTER_POLL = 1.0


class TaskFailed(Exception):
    """A task's worker was lost, or its error could not be sent back."""


class _WithFaults(NamedTuple):
    value: Any
    found: list[str]


def map_tasks(
    function: Callable[..., T],
    arguments: Iterable[tuple[Any, ...]],
    scheduler: str | None = None,
    *,
    verbose: bool = False,
) -> Generator[tuple[int, T | Exception], None, None]:
    """Call `function(*each)` for each tuple of `arguments`; yield (index, value or exception) as calls end.

    `scheduler` is None for local processes, "serial" for this process, or a Dask scheduler's address. Inside
    a task it is always "serial". The function must be importable, and its arguments and value must pickle.
    A task has a working directory of its own, so pass it data and not paths. Tasks start in order.
    Closing the iterator ends those that still run: use `contextlib.closing`.
    """
    if scheduler == "serial" or _in_task.get():
        for index, each in enumerate(arguments):
            yield index, _attempt(function, each)
        return
    calls = [pickle.dumps((function, each)) for each in arguments]
    if not calls:
        return
    if scheduler is None:
        replies = on_processes(calls, usable_cores(), verbose)
    else:
        replies = on_cluster(calls, scheduler)
    with closing(replies):
        for index, reply in replies:
            value = pickle.loads(reply)
            if isinstance(value, _WithFaults):
                faults.adopt(value.found)
                value = value.value
            yield index, value


def gather(function: Callable[..., T], arguments: Sequence[tuple[Any, ...]], apart: bool) -> list[T]:
    """The values of calls that are all needed, in order. They run on local processes if `apart`."""
    values: dict[int, T] = {}
    with closing(
        map_tasks(function, arguments, None if apart and len(arguments) > 1 else "serial")
    ) as replies:
        for index, reply in replies:
            if isinstance(reply, Exception):
                raise reply
            values[index] = reply
    return [values[index] for index in range(len(arguments))]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def tasks_at_once(scheduler: str | None) -> int:
    """For sharing out a time limit. A cluster is taken to be no smaller than this machine."""
    return 1 if scheduler == "serial" or _in_task.get() else usable_cores()


def failure(cause: str) -> bytes:
    return pickle.dumps(TaskFailed(cause))


def on_processes(
    calls: Sequence[bytes], count: int, verbose: bool = False, wanted: Callable[[], bool] = lambda: True
) -> Generator[tuple[int, bytes], None, None]:
    """Run pickled calls on `count` children, for as long as they are `wanted`; yield pickled replies."""
    waiting = deque((index, 1) for index in range(len(calls)))
    running: dict[tuple[int, int], process.Call] = {}
    finished: list[tuple[int, bytes]] = []
    try:
        while (waiting or running or finished) and wanted():
            while waiting and len(running) < count:
                task = waiting.popleft()
                running[task] = process.Call(_serve, (calls[task[0]],), verbose)
            yield from finished  # only now, so that no core idles while the caller works
            finished = []
            time.sleep(_POLL)
            for index, attempt in [task for task, call in running.items() if call.ended()]:
                try:
                    finished.append((index, running.pop((index, attempt)).items()[0]))
                except process.ChildFailed as error:
                    if isinstance(error, process.ChildDied) and attempt < _ATTEMPTS:
                        waiting.append((index, attempt + 1))
                    else:
                        finished.append((index, failure(str(error))))
    finally:
        for call in running.values():
            call.cancel()


def _attempt(function: Callable[..., T], arguments: tuple[Any, ...]) -> T | Exception:
    token = _in_task.set(True)
    try:
        return function(*arguments)
    except Exception as error:
        return error
    finally:
        _in_task.reset(token)


def _serve(call: bytes, send: Callable[[bytes], None]) -> None:
    before = faults.count()
    value = _attempt(*pickle.loads(call))
    if isinstance(value, Exception):
        send(_pickled_error(value))
    else:
        send(pickle.dumps(_WithFaults(value, found) if (found := faults.since(before)) else value))


def _pickled_error(error: Exception) -> bytes:
    error.add_note("In its task:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        pickle.loads(reply := pickle.dumps(error))
    except Exception:
        return failure(f"{type(error).__name__}: {error}")
    return reply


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
        wait(futures, timeout=_CLUSTER_POLL, return_when="FIRST_COMPLETED")
    return [future for future in futures if future.done()]


def _reply(future: Any) -> bytes:
    try:
        return future.result()
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        return failure(f"Dask could not run it (its scheduler and workers need acnet too): {cause}")
