"""A worker in a fresh interpreter on this machine, spoken to through its standard streams.

`multiprocessing` would run the user's main script again in each worker, which needs a
`__main__` guard and fails in notebooks.
"""

import _thread
import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any, NoReturn

import psutil

from torchtpa.parallel.remote import CLOSING_SECONDS, RemoteHandler
from torchtpa.parallel.shipping import Bundle

THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

# The streams are set aside before any import, so that nothing printed can get into them.
BOOTSTRAP = """
import os, sys
requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from torchtpa.parallel.process import serve
serve(requests, replies)
"""


CLOSE, INTERRUPT = "close", "interrupt"


class ProcessWorker:
    """A handle on a worker process. Requests are answered in order, through futures."""

    slow_start = "The machine may be short of memory."

    def __init__(self, bundle: Bundle, threads: int = 1) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-u", "-c", BOOTSTRAP, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | dict.fromkeys(THREAD_LIMITS, str(threads)),
            # Ctrl-C is for the parent to handle. The first is for POSIX, the second for Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.sending = threading.Lock()
        self.messenger = ThreadPoolExecutor(1)
        self.started = self.messenger.submit(self._exchange, bundle)

    def submit(self, request: Any) -> Future[Any]:
        return self.messenger.submit(self._exchange, request)

    def interrupt(self) -> None:
        """Interrupt the worker as Ctrl-C would, on any platform."""
        with contextlib.suppress(OSError):
            self._tell(INTERRUPT)

    def stop(self, gently: bool = False) -> None:
        if gently:
            with contextlib.suppress(Exception):
                self.submit(CLOSE).result(CLOSING_SECONDS)
        _kill_with_children(self.process.pid)
        self.process.wait()
        self.messenger.submit(self._hang_up)
        self.messenger.shutdown(wait=False)

    def _exchange(self, message: Any) -> Any:
        assert self.process.stdout
        self._tell(message)
        return pickle.load(self.process.stdout)

    def _tell(self, message: Any) -> None:
        assert self.process.stdin
        with self.sending:
            _send(self.process.stdin, message)

    def _hang_up(self) -> None:
        with contextlib.suppress(OSError), self.process:
            pass  # Leaving the block closes the process's pipes.


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """Answer requests until the parent closes the worker. This is the worker's main function."""
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    handler = RemoteHandler()
    # A shell may have set this signal to be ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with contextlib.suppress(BrokenPipeError, KeyboardInterrupt):
        _send(replies, handler.start(inbox.get()))
        while True:
            message = inbox.get()
            if message == CLOSE:
                handler.close()
            _send(replies, None if message == CLOSE else handler.run(message))
    _leave()


def _listen(requests: IO[bytes], inbox: queue.SimpleQueue[Any]) -> None:
    """Read requests on a separate thread, so that the parent's death is noticed in mid-episode."""
    try:
        while True:
            message = pickle.load(requests)
            if message == INTERRUPT:
                _thread.interrupt_main()
            else:
                inbox.put(message)
    finally:
        _leave()


def _leave() -> NoReturn:
    _kill_with_children(os.getpid())
    os._exit(1)


def _send(stream: IO[bytes], message: Any) -> None:
    stream.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    stream.flush()


def _kill_with_children(pid: int) -> None:
    with contextlib.suppress(OSError, psutil.Error):
        if sys.platform == "win32":  # It cannot signal a group of processes to end.
            for child in psutil.Process(pid).children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    child.kill()
            os.kill(pid, signal.SIGTERM)
        else:
            os.killpg(pid, signal.SIGKILL)
