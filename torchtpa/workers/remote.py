"""The far side of a worker, the same in a local process and in a Ray actor."""

import traceback
from dataclasses import dataclass
from typing import Any

import torch

from torchtpa.errors import InputError, RolloutError
from torchtpa.rollouts.interface import EpisodeError, Outcome, OutOfTime
from torchtpa.workers import shipping

CLOSING_SECONDS = 5.0  # that a worker gets to close its environments


class RemoteTraceback(Exception):
    """Stands in for an exception from another process, which may not survive pickling."""


@dataclass
class Failure:
    error: Exception
    traceback: str


class RemotePlayer:
    def start(self, parcel: shipping.Parcel) -> Failure | None:
        torch.set_num_threads(1)
        try:
            self.player = shipping.unpack(parcel)()
        except InputError as error:
            return _failure(InputError(str(error)), error)
        except Exception as error:
            return _failure(RolloutError(f"A worker could not start: {error!r}."), error)
        return None

    def run(self, batch: Any) -> Outcome | Failure | None:
        try:
            return None if batch is None else self.player.run(batch)
        except (EpisodeError, OutOfTime, InputError, RolloutError) as error:
            return _failure(type(error)(*error.args), error.__cause__ or error)
        except Exception as error:
            return _failure(RolloutError(f"A worker raised {error!r}."), error)

    def close(self) -> None:
        self.player.close()


def unwrap(reply: Any) -> Any:
    if isinstance(reply, Failure):
        raise reply.error from RemoteTraceback(reply.traceback)
    return reply


def _failure(error: Exception, cause: BaseException) -> Failure:
    return Failure(error, "\n" + "".join(traceback.format_exception(cause)))
