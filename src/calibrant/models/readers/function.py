"""An output that a user's or an installed package's function reads."""

import inspect
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr

from calibrant.errors import OutputError, StudyError
from calibrant.models import loading
from calibrant.models.fingerprint.files import digest, imported_files
from calibrant.models.fingerprint.functions import function_fingerprint
from calibrant.models.function.returned import as_series
from calibrant.models.readers.reader import Reader
from calibrant.models.readers.registry import READERS
from calibrant.series import Series


class FunctionReader(Reader):
    """What a function `read(path, **options)` returns: a number, an array or a pandas Series."""

    reader: str = Field(description='An installed reader\'s name, or `"file.py:function"`.')
    options: dict[str, Any] = Field({}, description="The function's keyword arguments.")

    _function: Callable[..., Any] = PrivateAttr()
    _digest: str = PrivateAttr("")

    def loaded(self, home: Path) -> Self:
        function = READERS.find(self.reader, partial(loading.load, home=home))
        if isinstance(function, type) and issubclass(function, Reader):
            raise StudyError(f'"{self.reader}" is built in. Remove reader, and give its own keys.')
        try:
            inspect.signature(function).bind(Path(self.file), **self.options)
        except TypeError as error:
            raise StudyError(
                f"the reader {self.reader} cannot be called with a path and these options: {error}."
            ) from None
        copy = self.model_copy()
        copy._function = function
        copy._digest = digest(json.dumps(function_fingerprint(function), sort_keys=True).encode())
        return copy

    def sources(self, home: Path) -> set[Path]:
        script = loading.source_file(self.reader, home) if ":" in self.reader else None
        return {script, *imported_files(script)} if script else set()

    def fingerprint(self) -> str:
        return f"{super().fingerprint()} {self._digest}"

    def read(self, path: Path) -> Series:
        try:
            returned = self._function(path, **self.options)
        except Exception as error:
            raise OutputError(
                f"the reader {self.reader} raised {type(error).__name__} on {path.name}: {error}"
            ) from error
        return as_series(returned)
