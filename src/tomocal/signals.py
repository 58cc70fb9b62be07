"""SIGTERM during a fit. Lightning would answer it by exiting with status 0."""

import signal
import threading
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from tomocal.errors import Terminated


class LeaveSigterm(Callback):
    """Hands the signal back to whoever had it: a command's handler, submitit's, or the default."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if self._handler is None or threading.current_thread() is not threading.main_thread():
            return
        signal.signal(signal.SIGTERM, self._handler)
        if trainer.received_sigterm:  # in the moment that Lightning had it
            raise Terminated

    def on_exception(
        self, trainer: Trainer, module: LightningModule, exception: BaseException
    ) -> None:
        if isinstance(exception, Terminated) and trainer.strategy.launcher:
            trainer.strategy.launcher.kill(signal.SIGTERM)


class DeferSignals(LeaveSigterm):
    """Holds SIGTERM, and submitit's call to requeue, until `deliver` says that all is saved."""

    def __init__(self) -> None:
        super().__init__()
        self._handlers: dict[int, Any] = {}
        self._held: list[int] = []

    @property
    def waiting(self) -> bool:
        return bool(self._held)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        super().on_train_start(trainer, module)
        if self._handler is None or threading.current_thread() is not threading.main_thread():
            return
        numbers = [signal.SIGTERM]
        if hasattr(signal, "SIGUSR2") and callable(signal.getsignal(signal.SIGUSR2)):
            numbers.append(signal.SIGUSR2)
        for number in numbers:
            self._handlers[number] = signal.signal(number, self._hold)

    def deliver(self, trainer: Trainer) -> None:
        """All processes call this together, so that none waits for one that has left."""
        for number, handler in self._handlers.items():
            if trainer.strategy.reduce_boolean_decision(number in self._held, all=False):
                self._held = [other for other in self._held if other != number]
                signal.signal(number, handler)
                signal.raise_signal(number)
                # submitit ignores SIGTERM, and requeues on the signal that follows.
                signal.signal(number, self._hold)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.deliver(trainer)
        self._restore()

    def on_exception(
        self, trainer: Trainer, module: LightningModule, exception: BaseException
    ) -> None:
        self._restore()
        super().on_exception(trainer, module, exception)
        # The signal may be the cause, by ending a process that this one relied on.
        for number in self._held[:1] if isinstance(exception, Exception) else ():
            signal.raise_signal(number)

    def _hold(self, number: int, frame: object) -> None:
        self._held.append(number)

    def _restore(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
