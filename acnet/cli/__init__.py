"""The command line. Nothing heavy is imported before a command runs."""

import atexit
import gc
import os
import signal
import sys
import time
import warnings

from acnet.cli import commands  # noqa: F401  (it adds them to the application)
from acnet.cli.app import app, began
from acnet.errors import InputError
from acnet.parallel.worker import defer_slow_imports


def main(arguments: list[str] | None = None) -> int:
    """Exit status: 0 an answer; 1 infeasible, no answer, or violations; 2 bad input or usage."""
    began.set(time.monotonic())
    if arguments is None:  # the process is ours
        began.set(began.get() - time.process_time())  # so far it has done nothing but start Python
        arguments = sys.argv[1:]
        defer_slow_imports()
        # A model is millions of objects that live to the end. Searching them for garbage takes seconds.
        gc.set_threshold(200_000, 30, 30)
        atexit.register(gc.freeze)
    debug = "--debug" in arguments
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a user's names must not crash an ASCII terminal
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads cost more than they save here
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            if not debug and "--verbose" not in arguments:
                warnings.simplefilter("ignore")
            app(args=arguments or ["--help"], prog_name="acnet")
    except SystemExit as end:
        return 1 if end.code == 130 else int(end.code or 0)
    except InputError as error:
        if debug:
            sys.excepthook(type(error), error, error.__traceback__)
        print("\n".join(f"error: {problem}" for problem in error.problems), file=sys.stderr)
        return 2
    except Exception as error:
        if debug:
            raise
        print(
            f"error: acnet failed with {type(error).__name__}: {error}. --debug shows where.", file=sys.stderr
        )
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
