"""Serialise the user's functions for processes that may be unable to import them."""

import contextlib
import io
import sys
import threading
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from calibrant.errors import StudyError
from calibrant.models.fingerprint.functions import is_installed

_REGISTRY_LOCK = threading.Lock()  # cloudpickle's is one for the whole process


class _ByValuePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Marks each of the user's own modules, as it meets them, to be pickled by value."""

    def __init__(self, file: io.BytesIO, stack: contextlib.ExitStack) -> None:
        super().__init__(file)
        self._stack = stack

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, ModuleType | FunctionType | type) and not is_installed(item):
            module = item if isinstance(item, ModuleType) else sys.modules.get(item.__module__)
            name = getattr(module, "__name__", "")
            is_source = (getattr(module, "__file__", None) or "").endswith(".py")
            if (
                is_source
                and sys.modules.get(name) is module
                and name not in cloudpickle.list_registry_pickle_by_value()
            ):
                cloudpickle.register_pickle_by_value(module)
                self._stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return super().reducer_override(item)


def pickled(item: object, *, by_value: bool = True) -> bytes:
    """Pickle something, with the code of the user's own modules unless `by_value` is off."""
    try:
        with _REGISTRY_LOCK, contextlib.ExitStack() as stack:
            file = io.BytesIO()
            (_ByValuePickler(file, stack) if by_value else cloudpickle.Pickler(file)).dump(item)
    except Exception as error:
        raise serialisation_error(error) from None
    return file.getvalue()


def serialisation_error(cause: object) -> StudyError:
    """The error for a function that works only in the process that made it."""
    return StudyError(
        f"model: the function cannot be loaded in a worker process: {cause}. Open files and "
        "connections inside the function, or use one worker, with no timeout and no isolate."
    )
