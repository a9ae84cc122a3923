"""Run a function in a child process that can be ended at any moment.

Solvers overrun their time limits, crash and ignore Ctrl-C. A child is kept for the next call only if it
finished its last one.
"""

import atexit
import contextlib
import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterable
from pathlib import Path
from typing import Any

from acnet.parallel.lifeline import Lifeline

_IDLE, _BUILDING = 10.0, 60.0  # seconds that a child waits for a next call, and for its first
_WAKE = 0.2  # seconds: Windows notices Ctrl-C only between two waits
_STOP = "ACNET_STOP_FILE"


class ChildFailed(Exception):
    """The function raised an error."""


class ChildDied(ChildFailed):
    """The process ended in the middle of a call."""


class _Child:
    def __init__(self, verbose: bool) -> None:
        self.verbose, self.owner = verbose, os.getpid()
        self.folder = tempfile.mkdtemp(prefix="acnet-")  # solvers read and write files where they run
        self.stop_file = Path(self.folder, "stop")
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        self.lifeline = Lifeline(verbose)
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "acnet.parallel.worker", self.lifeline.name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=None if verbose else subprocess.DEVNULL,
            cwd=self.folder,
            env={
                **threads,
                **os.environ,
                "PYTHONPATH": path,
                **dict.fromkeys(("TMPDIR", "TEMP", "TMP"), self.folder),
                _STOP: str(self.stop_file),
            },
            **self.lifeline.options,
        )
        self.timer: threading.Timer | None = None
        self.messages: queue.Queue[tuple[str, Any]] = queue.Queue()
        threading.Thread(target=self._listen, daemon=True).start()
        _children.add(self)

    def _listen(self) -> None:
        assert self.process.stdout
        with contextlib.suppress(Exception), self.process.stdout as pipe:
            while True:
                self.messages.put(pickle.load(pipe))
        self.messages.put(("died", None))

    def call(self, function: Callable[..., None] | str, arguments: tuple[Any, ...]) -> None:
        assert self.process.stdin
        with contextlib.suppress(OSError):  # a dead child is reported by its listener
            self.process.stdin.write(pickle.dumps(pickle.dumps((function, arguments))))
            self.process.stdin.flush()

    def preload(self, modules: Iterable[str]) -> None:
        """Have it import these before its next call. It sends no reply."""
        assert self.process.stdin
        with contextlib.suppress(OSError):
            self.process.stdin.write(pickle.dumps(list(modules)))
            self.process.stdin.flush()

    def receive(self, deadline: float) -> tuple[str, Any]:
        """Its next message. Raises TimeoutError if there is none by then."""
        while True:
            left = max(deadline - time.monotonic(), 0.0)
            with contextlib.suppress(queue.Empty):
                return self.messages.get(timeout=min(left, _WAKE))
            if left <= _WAKE:
                raise TimeoutError

    def last_words(self, seconds: float) -> list[Any]:
        """Ask it to stop, and return what it sends in this time."""
        self.stop_file.touch()
        deadline, items = time.monotonic() + seconds, []
        with contextlib.suppress(TimeoutError):
            while (message := self.receive(deadline))[0] == "item":
                items.append(message[1])
        return items

    def end(self) -> None:
        _children.discard(self)
        if self.owner != os.getpid():
            return
        self.lifeline.cut(self.process)
        self.process.wait()
        with contextlib.suppress(OSError):
            assert self.process.stdin
            self.process.stdin.close()
        for _ in range(20):  # Windows keeps a folder until the last program that runs in it has gone
            shutil.rmtree(self.folder, ignore_errors=True)
            if not os.path.exists(self.folder):
                break
            time.sleep(0.05)


_children: set[_Child] = set()
_idle: list[_Child] = []
_lock = threading.Lock()


def _take(verbose: bool) -> _Child:
    with _lock:
        while _idle:
            child = _idle.pop()
            if child.owner == os.getpid() and child.verbose == verbose and child.process.poll() is None:
                return child
            child.end()
    return _Child(verbose)


def prepare(count: int, verbose: bool, modules: Iterable[str]) -> None:
    """Start children now, so that importing these modules overlaps the caller's own work."""
    for child in [_take(verbose) for _ in range(count)]:
        child.preload(modules)
        _park(child, _BUILDING)


def _park(child: _Child, seconds: float) -> None:
    """Keep a child for the next call, and end it if none comes."""

    def retire() -> None:
        with _lock:
            if child.timer is timer and child in _idle:
                _idle.remove(child)
                child.end()

    if child.timer:
        child.timer.cancel()
    child.timer = timer = threading.Timer(seconds, retire)
    timer.daemon = True
    _idle.append(child)
    timer.start()


@atexit.register
def end_children() -> None:
    for child in list(_children):
        child.end()
    _idle.clear()


def relay(produce: Callable[[], Iterable[Any]], send: Callable[[Any], None]) -> None:
    """For `stream`, where the child's work is a generator."""
    for item in produce():
        send(item)


def asked_to_stop() -> bool:
    """Whether this is a child whose parent has been interrupted, and waits for what it has so far."""
    return os.path.exists(os.environ.get(_STOP, ""))


def stream(
    function: Callable[..., None] | str,
    arguments: tuple[Any, ...],
    seconds: float,
    verbose: bool = False,
    grace: float = 0.0,
) -> Generator[list[Any], None, None]:
    """Call function(*arguments, send) in a child, and yield what it has sent since the last yield.

    A function may be named as "module:name", so that only the child imports it.
    Raises TimeoutError after `seconds`. Closing the iterator ends the child. After Ctrl-C, a function that
    heeds `asked_to_stop` gets `grace` seconds to send what it has.
    """
    deadline, child, finished = time.monotonic() + seconds, _take(verbose), False
    try:
        child.call(function, arguments)
        while not finished:
            messages = [child.receive(deadline)]
            messages += [child.messages.get() for _ in range(child.messages.qsize())]
            kind, payload = messages[-1]
            finished = kind == "done"
            if items := [item for label, item in messages if label == "item"]:
                yield items
            if kind == "error":
                raise ChildFailed(payload)
            if kind == "died":
                raise ChildDied(f"its process ended with status {child.process.wait()}")
            if not finished and time.monotonic() > deadline:
                raise TimeoutError
    except KeyboardInterrupt:
        if grace and (items := child.last_words(grace)):
            yield items
        raise
    finally:
        with contextlib.suppress(queue.Empty):  # the caller may have stopped at the last item
            finished = finished or child.messages.get(timeout=0.01)[0] == "done"
        _park(child, _IDLE) if finished and not child.stop_file.exists() else child.end()


class Call:
    """function(*arguments, send) under way in a child, for a caller that watches several and never waits."""

    def __init__(self, function: Callable[..., None], arguments: tuple[Any, ...], verbose: bool) -> None:
        self._child, self._messages = _take(verbose), list[tuple[str, Any]]()
        try:
            self._child.call(function, arguments)
        except BaseException:
            self.cancel()
            raise

    def ended(self) -> bool:
        self._messages += [self._child.messages.get() for _ in range(self._child.messages.qsize())]
        return bool(self._messages) and self._messages[-1][0] != "item"

    def items(self) -> list[Any]:
        """What it sent, once it has ended."""
        kind, payload = self._messages[-1]
        if kind == "done":
            _park(self._child, _IDLE)
            return [item for _, item in self._messages[:-1]]
        self.cancel()
        if kind == "error":
            raise ChildFailed(payload)
        raise ChildDied(f"its process ended with status {self._child.process.wait()}")

    def cancel(self) -> None:
        self._child.end()
