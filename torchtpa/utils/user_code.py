"""Import the code that a user names: `file.py:name` or `module:name`."""

import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from torchtpa.utils.errors import InputError, suggest

UNNAMED = "<passed from Python>"  # what files record for code that was given as an object


def names_file(reference: object) -> bool:
    return isinstance(reference, str) and reference.rpartition(":")[0].endswith(".py")


def names_controller(source: Any) -> bool:
    """Tell whether this stands for a function that acts, and not for a policy or its file."""
    if isinstance(source, str):
        is_code = names_file(source) or re.fullmatch(r"[\w.]{2,}:\w+", source)
        return bool(is_code) and not Path(source).exists()
    is_network = hasattr(source, "state_dict") or hasattr(source, "policy")
    return not is_network and (callable(source) or hasattr(source, "act"))


def name_of(code: Any) -> str:
    return code if isinstance(code, str) else getattr(code, "__name__", type(code).__name__)


def load(reference: str) -> Any:
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f"{reference!r} must have the form file.py:name or module:name.")
    module = _import_file(Path(source)) if names_file(reference) else import_module(source)
    if not callable(getattr(module, name, None)):
        known = (key for key, value in vars(module).items() if callable(value))
        raise InputError(f"{source} has no function or class {name!r}.{suggest(name, known)}")
    return getattr(module, name)


def require_arguments(
    function: Any, role: str, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> None:
    """Tell a call that does not fit from an error inside the user's function."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # A built-in may have no signature.
        return
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        name = getattr(function, "__name__", "")
        raise InputError(f"{role} {name}{signature} cannot be called: {error}.") from None


def import_module(name: str) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{name!r} is neither a module's name nor a file that ends in .py.")
    # A console script, unlike `python`, does not search the working folder.
    _search_also(Path.cwd())
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise InputError(f"{name} cannot be imported: {error}. Install it first.") from error


def _import_file(path: Path) -> ModuleType:
    path = path.expanduser().resolve()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path before the colon.")
    source = path.read_bytes()
    # Two files may share a name, and a notebook may outlive an edit.
    digest = hashlib.sha256(bytes(path) + source).hexdigest()[:8]
    name = re.sub(r"\W", "_", f"{path.stem}_{digest}")
    if name not in sys.modules:
        try:
            code = compile(source, path, "exec")
        except (SyntaxError, ValueError) as error:
            raise InputError(f"{path} is not valid Python: {error}.") from None
        _search_also(path.parent)  # The file may import the files beside it.
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            exec(code, vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _search_also(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
