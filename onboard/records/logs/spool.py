"""Does the log's writing on a thread of its own, so that tracking never waits for the disk."""

import threading
import time
from collections import deque
from collections.abc import Callable

MAX_WAITING = 8000  # half a minute of records
MAX_WAITING_IMAGES = 40
_WAKE_PERIOD_S = 0.05  # cheaper than waking for every sample


class Spool:
    """A bounded queue of jobs. `flush` runs between them every `flush_period_s`."""

    def __init__(self, flush: Callable[[], None], flush_period_s: float) -> None:
        self.dropped = 0
        self.failure = ""  # of the first job that raised
        self._flush, self._flush_period_s = flush, flush_period_s
        self._jobs: deque[tuple[Callable[[], None], bool]] = deque()
        self._images = 0
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="log", daemon=True)
        self._thread.start()

    def put(self, job: Callable[[], None], holds_image: bool = False) -> None:
        """Queue a job, or count it as dropped. Images give way first."""
        with self._lock:
            if len(self._jobs) >= MAX_WAITING or (holds_image and self._images >= MAX_WAITING_IMAGES):
                self.dropped += 1
            else:
                self._images += holds_image
                self._jobs.append((job, holds_image))

    def close(self, timeout_s: float) -> bool:
        """Finish the queue. False if the disk has hung."""
        self._closing.set()
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _run(self) -> None:
        flushed_s = time.monotonic()
        while self._wait_for_work():
            if self._jobs:
                with self._lock:
                    job, holds_image = self._jobs.popleft()
                    self._images -= holds_image
                self._attempt(job)
            if time.monotonic() - flushed_s >= self._flush_period_s:
                flushed_s = time.monotonic()
                self._attempt(self._flush)

    def _wait_for_work(self) -> bool:
        """Sleeps for a moment if the queue is empty. False once it is closing and all is done."""
        if self._jobs:
            return True
        closing = self._closing.wait(_WAKE_PERIOD_S)
        return not closing or bool(self._jobs)  # a job may have come during the wait

    def _attempt(self, job: Callable[[], None]) -> None:
        """One record that cannot be written must not cost the rest of the log."""
        try:
            job()
        except Exception as error:
            self.failure = self.failure or f"a record could not be logged: {error!r}"
