"""Start workers by forking a server that has imported torch, which saves two seconds for each.

The server has none of the tests' code, so a worker must still be sent all that it needs.
"""

import multiprocessing
import os
import sys

from torchtpa.parallel.process import serve

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    ["quick_workers", "torchtpa.training.many", "torchtpa.parallel.spread"]
)


class Forked:
    """The part of `subprocess.Popen` that a `ProcessWorker` uses."""

    def __init__(self, command, env, **options):
        requests, replies = CONTEXT.Pipe(duplex=False), CONTEXT.Pipe(duplex=False)
        self.process = CONTEXT.Process(target=_work, args=(requests[0], replies[1], env))
        self.process.start()
        self.pid = self.process.pid
        self.stdin, self.stdout = _stream(requests[1], "wb"), _stream(replies[0], "rb")
        requests[0].close()
        replies[1].close()

    def wait(self):
        self.process.kill()  # It may not have its own group yet, which is what gets the signal.
        self.process.join()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stdout.close()
        self.stdin.close()


def _stream(end, mode):
    with end:
        return os.fdopen(os.dup(end.fileno()), mode)


def _work(requests, replies, environment):
    os.setsid()
    os.environ.update(environment)
    sys.modules["torch"].set_num_threads(int(environment["OMP_NUM_THREADS"]))
    serve(_stream(requests, "rb"), _stream(replies, "wb"))
