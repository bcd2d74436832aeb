"""Word of a long run: a bar in a terminal or a notebook, and a line now and then in a log."""

import sys
import threading
import time
import warnings
from typing import Any, Self

_PATIENCE_SECONDS = 2.0  # before a bar, which leaves no trace
# A line stays in the log, so the first waits longer, and the pauses between them grow.
_FIRST_LINE_SECONDS, _PAUSE_GROWTH, _LONGEST_PAUSE_SECONDS = 8.0, 1.5, 60.0


class Progress:
    """Counts work, and says nothing until the run has proved long.

    `enabled=None` suits whoever is watching. `True` insists on a bar, and `False` on silence.
    """

    def __init__(self, enabled: bool | None = None, *, total: int | None = None, unit: str) -> None:
        self._enabled = _someone_is_watching() if enabled is None else enabled
        self._writes_lines = enabled is None and not self._enabled
        self._began = time.monotonic()
        self._opens_at = self._began + (0.0 if enabled else _PATIENCE_SECONDS)
        self._total, self._unit = total, unit
        self._done, self._stage = 0, ""
        self._bar: Any = None
        self._lock, self._ended = threading.Lock(), threading.Event()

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

    def _write_lines(self) -> None:
        """On a thread of its own, since nothing advances while XLA compiles."""
        pause = _FIRST_LINE_SECONDS
        while not self._ended.wait(pause) and sys.stderr:
            count = f"{self._done:,}" + (f" of {self._total:,}" if self._total else "")
            seconds, stage = time.monotonic() - self._began, self._stage or "Working"
            line = f"mcjax, {seconds:.0f} s: {stage} ({count} {self._unit})"
            print(line, file=sys.stderr, flush=True)
            pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE_SECONDS)

    def __enter__(self) -> Self:
        if self._writes_lines:
            threading.Thread(target=self._write_lines, name="mcjax progress", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._bar is not None:
            self._bar.close()


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
