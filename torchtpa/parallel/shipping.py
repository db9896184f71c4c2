"""Send an object to a worker together with the user's code that it depends on."""

import contextlib
import functools
import importlib.abc
import importlib.util
import io
import pickle
import site
import sys
import sysconfig
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from torchtpa.utils.errors import InputError


@dataclass(frozen=True)
class Bundle:
    """A pickled object, with what a fresh interpreter lacks to unpickle and use it."""

    payload: bytes
    sources: dict[str, tuple[str, bytes]]  # module name to (file, text)
    registered: dict[str, bytes]  # Gymnasium's registry, as the user's code has left it


class Pickler(cloudpickle.Pickler):
    """Sends a script's cached functions by value too, as cloudpickle does its plain ones."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, functools._lru_cache_wrapper) and thing.__module__ == "__main__":
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        return super().reducer_override(thing)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def pickled(payload: Any) -> bytes:
    try:
        Pickler(file := io.BytesIO()).dump(payload)
        return file.getvalue()
    except Exception as error:
        raise InputError(
            f"The function, environment or network cannot be sent to workers: {error}. Create "
            "such objects inside the function or factory, or use one worker (--workers 1)."
        ) from error


def pack(payload: Any) -> Bundle:
    registered = {}
    for name, spec in getattr(sys.modules.get("gymnasium"), "registry", {}).items():
        # An entry that cannot be pickled may have nothing to do with this run.
        with contextlib.suppress(Exception):
            registered[name] = cloudpickle.dumps(spec)
    return Bundle(pickled(payload), _users_sources(), registered)


def unpack(bundle: Bundle) -> Any:
    # This finder goes last, so that the machine's own modules are preferred.
    sys.meta_path.append(_ShippedModules(bundle.sources))
    payload = pickle.loads(bundle.payload)
    for name, spec in bundle.registered.items():
        # A worker that then plays another task finds out as it starts.
        with contextlib.suppress(Exception):
            importlib.import_module("gymnasium").registry[name] = pickle.loads(spec)
    return payload


def _users_sources() -> dict[str, tuple[str, bytes]]:
    """Return the source of every loaded module that is neither installed nor part of torchtpa."""
    folders = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    sources = {}
    for name, module in list(sys.modules.items()):
        file: Any = getattr(module, "__dict__", {}).get("__file__")
        ours = name.partition(".")[0] in ("torchtpa", "__main__", "__mp_main__")
        is_source = isinstance(file, str) and file.endswith(".py")
        if is_source and not ours and not file.startswith(folders):
            with contextlib.suppress(OSError):
                sources[name] = file, Path(file).read_bytes()
    return sources


class _ShippedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, sources: dict[str, tuple[str, bytes]]) -> None:
        self.sources = sources

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_package = any(other.startswith(f"{name}.") for other in self.sources)
        if name not in self.sources and not is_package:
            return None
        return importlib.util.spec_from_loader(name, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in self.sources:  # Otherwise it is a folder without an __init__.py.
            module.__file__, text = self.sources[module.__name__]
            exec(compile(text, module.__file__, "exec"), vars(module))
