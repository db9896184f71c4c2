"""The one way in which the parts of a search save their state: torch's pair of methods."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

Convert = Callable[[Any], Any]  # from a tensor to a copy of it


def _clone(tensor: Any) -> Any:
    return tensor.clone()


class Stateful:
    """A part with a `state_dict` of tensors and plain values, which shares no memory with it.

    The state is the attributes named in `saved`, or else the fields of the dataclass. One that is
    itself `Stateful` is nested, and loaded in place. An immutable value, which cannot be loaded
    in place, has the class method `from_state_dict` instead. A `Stateful` part whose state is None
    stays as it is.
    """

    saved: ClassVar[tuple[str, ...]] = ()

    def state_dict(self) -> dict[str, Any]:
        return self.state_of(self._saved_names())

    def state_of(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: _copied(getattr(self, name), _clone) for name in names}

    def load_state_dict(self, state: Mapping[str, Any], convert: Convert = _clone) -> None:
        for name in self._saved_names():
            part = getattr(self, name)
            if isinstance(part, Stateful):
                if state[name] is not None:
                    part.load_state_dict(state[name], convert)
            elif hasattr(part, "from_state_dict"):
                setattr(self, name, part.from_state_dict(state[name]))
            else:
                setattr(self, name, _copied(state[name], convert))

    def _saved_names(self) -> tuple[str, ...]:
        return self.saved or tuple(f.name for f in dataclasses.fields(self))  # type: ignore[arg-type]


def _copied(value: Any, convert: Convert) -> Any:
    if isinstance(value, float):  # This is by far the commonest case.
        return value
    if isinstance(value, list | tuple):
        return [_copied(item, convert) for item in value]
    if hasattr(value, "state_dict"):
        return value.state_dict()
    return convert(value) if hasattr(value, "clone") else value  # `--help` must not import torch.
