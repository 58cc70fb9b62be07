"""How a command and its data workers end on SIGTERM. Lightning's part is in `signals`."""

import _thread
import os
import signal
import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any

from tomocal.errors import Terminated

_RETRY_SECONDS, _GRACE_SECONDS = 0.05, 20.0


@contextmanager
def ending_on_sigterm() -> Iterator[None]:
    """Unwind, so that W&B runs are closed and worker processes end too.

    Python drops an exception that is raised inside a finalizer, and a library may swallow one.
    So the signal comes again whenever its exception is gone before it has arrived here.
    """
    undo, report = ExitStack(), sys.unraisablehook

    def watched(error: Terminated) -> Terminated:
        retry = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [signal.SIGTERM])
        undo.callback(retry.cancel)
        undo.callback(weakref.finalize(error, retry.start).detach)
        return error

    def end(*_: object) -> None:
        raise watched(Terminated())  # Unnamed, or its traceback would keep it alive.

    def report_others(dropped: Any) -> None:
        if not isinstance(dropped.exc_value, Terminated):
            report(dropped)

    with undo:
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            undo.callback(setattr, sys, "unraisablehook", report)
            sys.unraisablehook = report_others
            undo.callback(signal.signal, signal.SIGTERM, signal.SIG_DFL)
            signal.signal(signal.SIGTERM, end)
        yield


class _HeldProcess(SpawnProcess):
    def start(self) -> None:
        before = _mask_sigterm("SIG_BLOCK")  # The new process inherits that.
        try:
            super().start()
        finally:
            _mask_sigterm("SIG_BLOCK" if before else "SIG_UNBLOCK")


class HoldingSigterm(SpawnContext):
    """Spawns workers whose SIGTERM waits for `outlast_sigterm`. They take seconds to get there."""

    Process = _HeldProcess


def _mask_sigterm(how: str) -> bool:
    """Whether it was blocked. Windows has no masks."""
    if not hasattr(signal, how):
        return False
    return signal.SIGTERM in signal.pthread_sigmask(getattr(signal, how), [signal.SIGTERM])


def outlast_sigterm(worker: int) -> None:
    """For data workers: a scheduler signals them too, and their death would abort the last step."""

    def leave_soon(*_: object) -> None:
        timer = threading.Timer(_GRACE_SECONDS, os._exit, [0])
        timer.daemon = True
        timer.start()

    signal.signal(signal.SIGTERM, leave_soon)
    _mask_sigterm("SIG_UNBLOCK")
