"""A progress bar for long runs, shown in terminals and notebooks and kept out of logs."""

import sys
import threading
import time
import warnings
from typing import Any, Self

_PATIENCE_SECONDS = 2.0


class Progress:
    """Counts work, and opens a bar only once the run has proved long.

    `enabled=None` shows it where someone is watching; `True` and `False` insist.
    """

    def __init__(self, enabled: bool | None = None, *, total: int | None = None, unit: str) -> None:
        self._enabled = _someone_is_watching() if enabled is None else enabled
        self._opens_at = time.monotonic() + (0.0 if enabled else _PATIENCE_SECONDS)
        self._total, self._unit = total, unit
        self._done, self._stage = 0, ""
        self._bar: Any = None
        self._lock = threading.Lock()

    def stage(self, description: str) -> None:
        self._stage = description
        self.advance(0)

    def advance(self, amount: int) -> None:
        with self._lock:
            self._done += amount
            self._show()

    def _show(self) -> None:
        if self._bar is None and self._enabled and time.monotonic() >= self._opens_at:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # tqdm warns in notebooks without widgets
                from tqdm.auto import tqdm
            self._bar = tqdm(total=self._total, unit=f" {self._unit}", unit_scale=True, leave=False)
        if self._bar is not None and not self._bar.disable:
            if self._bar.desc != self._stage:
                self._bar.set_description_str(self._stage)
            self._bar.update(self._done - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
