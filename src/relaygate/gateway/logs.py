"""Log lines for people or as JSON, written by a thread so that a stuck reader stops no scan."""

import json
import logging
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from time import monotonic

from relaygate.adapters.open_files import SHORTAGE

SHORTAGE_QUIET_S = 3600.0
MAX_WAITING_LINES = 10_000
FLUSH_TIMEOUT_S = 2.0
# These log every retry. The adapters report the same faults once.
_TALKATIVE_LIBRARIES = ("pymodbus", "amqtt", "transitions")
_ESCAPES = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160))}


class Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {
            "time": time.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "part": getattr(record, "part", record.name),
            "message": record.getMessage(),
        }
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            details = getattr(record, "details", {})
            return json.dumps({**entry, **details, **({"traceback": trace} if trace else {})})
        # Escaping keeps text from outside from forging a line.
        line = "{time} {level:<7} {part}: {message}".format_map(entry).translate(_ESCAPES)
        return f"{line}\n{trace}" if trace else line


class ShortageFilter(logging.Filter):
    """A lack of files fails hundreds of parts for one cause. The status still shows each."""

    def __init__(self) -> None:
        super().__init__()
        self._quiet_until = 0.0

    def filter(self, record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else ""
        if record.levelno < logging.WARNING or hasattr(record, "details"):
            return True  # A write is always logged, whatever it quotes.
        if SHORTAGE not in f"{record.getMessage()} {error}".lower():
            return True
        is_due = monotonic() >= self._quiet_until
        if is_due:
            self._quiet_until = monotonic() + SHORTAGE_QUIET_S
        return is_due


class BackgroundHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.dropped = 0
        self._lines: queue.Queue[str | None] = queue.Queue(MAX_WAITING_LINES)
        self._thread = threading.Thread(target=self._write_lines, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._lines.put_nowait(self.format(record))
        except queue.Full:
            self.dropped += 1

    def finish(self) -> None:
        with suppress(queue.Full):
            self._lines.put(None, timeout=FLUSH_TIMEOUT_S)
            self._thread.join(FLUSH_TIMEOUT_S)

    def _write_lines(self) -> None:
        # Unbuffered, because a daemon thread that is stuck holding sys.stderr aborts the exit.
        with open(sys.stderr.fileno(), "wb", buffering=0, closefd=False) as stream:
            while (line := self._lines.get()) is not None:
                with suppress(OSError):
                    stream.write(line.encode(errors="replace") + b"\n")


def dropped_lines() -> int:
    handlers = logging.getLogger().handlers
    return sum(handler.dropped for handler in handlers if isinstance(handler, BackgroundHandler))


@contextmanager
def logging_to_stderr(level: str, log_format: str) -> Iterator[None]:
    handler = BackgroundHandler()
    handler.setFormatter(Formatter(as_json=log_format == "json"))
    handler.addFilter(ShortageFilter())
    root = logging.getLogger()
    root.addHandler(handler)
    root.setLevel(max(logging.WARNING, logging.getLevelNamesMapping()[level.upper()]))
    logging.getLogger("relaygate").setLevel(level.upper())
    for name in _TALKATIVE_LIBRARIES:
        logging.getLogger(name).setLevel(logging.WARNING if level == "debug" else logging.CRITICAL)
    try:
        yield
    finally:
        root.removeHandler(handler)
        handler.finish()
