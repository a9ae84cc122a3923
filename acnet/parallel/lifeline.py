"""Ties a child process, and every program that it starts, to its parent.

They all end when the parent says so, and also when the parent is killed. The operating system has to do
that, because no Python code can run in the child while a solver holds the interpreter's lock.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

if sys.platform == "win32":
    from acnet.parallel import windows

    class Lifeline:
        """The parent's end. The child is started with these `options`, and calls `hold` with the `name`."""

        def __init__(self, verbose: bool) -> None:
            self.name = f"acnet-{os.urandom(16).hex()}"
            self._job = windows.create_job(self.name)
            # Ctrl-C is for the parent alone. A child that prints its log needs the parent's console.
            console = 0 if verbose else subprocess.CREATE_NO_WINDOW
            self.options: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | console}

        def cut(self, child: "subprocess.Popen[bytes]") -> None:
            job, self._job = self._job, 0
            windows.end_job(job)
            with suppress(OSError):
                child.kill()  # it may not have joined the job yet

    def hold(name: str) -> None:
        windows.join_job(name)

else:

    class Lifeline:
        """The parent's end. The child is started with these `options`, and calls `hold` with the `name`."""

        def __init__(self, verbose: bool) -> None:
            # Nothing is written to this pipe. It closes when the parent is gone.
            self._pipe: tuple[int, ...] = os.pipe()
            self.name = str(self._pipe[0])
            self.options: dict[str, Any] = {"pass_fds": self._pipe[:1], "start_new_session": True}

        def cut(self, child: "subprocess.Popen[bytes]") -> None:
            pipe, self._pipe = self._pipe, ()
            with suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
            for end in pipe:
                os.close(end)

    def hold(name: str) -> None:
        """Have this process group killed when the pipe closes: by Linux itself, or by a shell that waits."""
        import fcntl

        pipe = int(name)
        with suppress(OSError):
            if hasattr(fcntl, "F_SETSIG"):
                fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
                fcntl.fcntl(pipe, fcntl.F_SETOWN, -os.getpgrp())
                fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
            else:
                command = ["sh", "-c", "read line; kill -s KILL 0"]
                os.posix_spawn("/bin/sh", command, {}, file_actions=[(os.POSIX_SPAWN_DUP2, pipe, 0)])
