"""Job objects, by which Windows ends a child process together with every program that it has started.

The parent holds the only handle of a job, so Windows also ends them when the parent is gone. The child joins
the job itself: in a virtual environment, the process that the parent starts is only a launcher of Python.
"""

import ctypes
import sys
from ctypes import wintypes

assert sys.platform == "win32"

_EXTENDED_LIMITS = 9  # JobObjectExtendedLimitInformation
_KILL_ON_JOB_CLOSE = 0x2000
_MAY_ASSIGN_PROCESS = 0x1

_kernel = ctypes.WinDLL("kernel32")
_kernel.CreateJobObjectW.restype = wintypes.HANDLE
_kernel.OpenJobObjectW.restype = wintypes.HANDLE
_kernel.GetCurrentProcess.restype = wintypes.HANDLE


class _Limits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags are set."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("processes", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("priority", wintypes.DWORD * 2),
        ("transfers", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


def create_job(name: str) -> int:
    """The handle of a new job. If Windows allows none, the other functions do nothing."""
    job, limits = _kernel.CreateJobObjectW(None, name) or 0, _Limits(flags=_KILL_ON_JOB_CLOSE)
    _kernel.SetInformationJobObject(
        wintypes.HANDLE(job), _EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits)
    )
    return job


def join_job(name: str) -> None:
    if job := _kernel.OpenJobObjectW(_MAY_ASSIGN_PROCESS, False, name):
        _kernel.AssignProcessToJobObject(wintypes.HANDLE(job), wintypes.HANDLE(_kernel.GetCurrentProcess()))
        _kernel.CloseHandle(wintypes.HANDLE(job))


def end_job(job: int) -> None:
    if job:
        _kernel.TerminateJobObject(wintypes.HANDLE(job), 1)
        _kernel.CloseHandle(wintypes.HANDLE(job))
