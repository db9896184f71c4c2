"""The far side of a worker, the same in a local process and in a Ray actor."""

import contextlib
import pickle
import traceback
from dataclasses import dataclass
from typing import Any

import cloudpickle

from torchtpa.parallel import shipping
from torchtpa.utils.errors import InputError, RolloutError

# A worker gets this many seconds to close its environments.
CLOSING_SECONDS = 5.0


class RemoteTraceback(Exception):
    """The cause of an exception from another process: its traceback there, as text."""


@dataclass
class RemoteError:
    """The reply to a request that raised."""

    pickled: bytes  # the exception
    traceback: str

    @classmethod
    def of(cls, error: BaseException, cause: BaseException) -> "RemoteError":
        pickled = pickle.dumps(RuntimeError(f"A worker raised {error!r}."))
        with contextlib.suppress(Exception):  # Not every exception can be pickled and unpickled.
            pickle.loads(whole := cloudpickle.dumps(error))
            pickled = whole
        return cls(pickled, "\n" + "".join(traceback.format_exception(cause)))


class RemoteHandler:
    """A server for one object, which it builds from a bundle and whose `run` takes the requests."""

    def start(self, bundle: shipping.Bundle) -> RemoteError | None:
        try:
            self.served = shipping.unpack(bundle)()
        except InputError as error:
            return RemoteError.of(error, error)
        except Exception as error:
            return RemoteError.of(RolloutError(f"A worker could not start: {error!r}."), error)
        return None

    def run(self, request: Any) -> Any:
        """Serve a request, and return any error as a value.

        None only asks whether the worker is alive.
        """
        try:
            return None if request is None else self.served.run(request)
        except Exception as error:
            return RemoteError.of(error, error.__cause__ or error)

    def close(self) -> None:
        self.served.close()


def unwrap(reply: Any) -> Any:
    if isinstance(reply, RemoteError):
        raise pickle.loads(reply.pickled) from RemoteTraceback(reply.traceback)
    return reply
