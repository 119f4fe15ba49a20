"""Keep Calibrant's own frames out of the errors that it raises on purpose."""

import functools
import sys
import traceback
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from calibrant.errors import CalibrantError
from calibrant.models.fingerprint.functions import is_installed

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def hide_internal_frames(
    function: Callable[_Arguments, _Returned],
) -> Callable[_Arguments, _Returned]:
    """A mistake then shows as the caller's line and a sentence, not as pages of a library.

    A cause in the user's own code is still shown, and so is all of any other error.
    """

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        try:
            return function(*arguments, **keywords)
        except (CalibrantError, KeyboardInterrupt) as error:
            error.__cause__ = error.__cause__ if _is_from_user_code(error.__cause__) else None
            error.__traceback__ = None
            raise

    return call


def _is_from_user_code(cause: BaseException | None) -> bool:
    """Whether it passed through code that is neither Calibrant's nor a library's."""
    frames = traceback.walk_tb(cause.__traceback__) if cause else ()
    modules = (sys.modules.get(frame.f_globals.get("__name__", "")) for frame, _ in frames)
    return any(module is None or not is_installed(module) for module in modules)
