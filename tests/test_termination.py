"""SIGTERM ends a command wherever it lands."""

import os
import signal
import sys
import time
import weakref
from contextlib import suppress

import pytest

from tomocal.errors import Terminated
from tomocal.termination import HoldingSigterm, ending_on_sigterm, outlast_sigterm


def terminate(*_):
    signal.raise_signal(signal.SIGTERM)


def work(seconds):
    for _ in range(round(100 * seconds)):
        time.sleep(0.01)


def in_a_finalizer():
    weakref.finalize({0}, terminate)


def swallowed():
    with suppress(BaseException):
        terminate()


def swallowed_twice():
    swallowed()
    with suppress(BaseException):
        work(10)


def taken_for_another_error():
    with suppress(ImportError):
        try:
            terminate()
        except BaseException as error:
            raise ImportError from error


@pytest.mark.parametrize(
    "place", [terminate, in_a_finalizer, swallowed, swallowed_twice, taken_for_another_error]
)
def test_the_signal_is_never_lost(place, monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    with pytest.raises(Terminated), ending_on_sigterm():
        place()
        work(10)
    assert not reported and sys.unraisablehook == reported.append
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_slow_clean_up_is_not_interrupted():
    done = []
    with pytest.raises(Terminated), ending_on_sigterm():
        try:
            terminate()
        finally:
            work(0.3)
            done.append(True)
    assert done


def test_other_errors_in_finalizers_are_still_reported(monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    with ending_on_sigterm():
        weakref.finalize({0}, int, "a")
    assert [one.exc_type for one in reported] == [ValueError]


def test_a_worker_outlasts_a_signal_that_comes_while_it_starts():
    context = HoldingSigterm()
    context.Lock()  # As a DataLoader's queues do, this starts Python's resource tracker.
    worker = context.Process(target=outlast_sigterm, args=[0])
    worker.start()
    os.kill(worker.pid, signal.SIGTERM)
    worker.join()
    assert worker.exitcode == 0
    assert signal.SIGTERM not in signal.pthread_sigmask(signal.SIG_BLOCK, [])
