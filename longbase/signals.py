"""What the signals mean while an aircraft may be in the air."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def flight_signals() -> Iterator[None]:
    """A script's own handlers are left alone. Python lets only the main thread set any."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    with ExitStack() as restore:
        for number, handler in (
            (signal.SIGTERM, signal.default_int_handler),  # stopping the service lands, as Ctrl-C does
            (signal.SIGHUP, signal.SIG_IGN),  # and losing the terminal changes nothing
        ):
            if on_main_thread and signal.getsignal(number) is signal.SIG_DFL:
                signal.signal(number, handler)
                restore.callback(signal.signal, number, signal.SIG_DFL)
        yield
