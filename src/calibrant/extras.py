"""The optional packages."""

from importlib.util import find_spec

from calibrant.errors import StudyError


def require(package: str, extra: str, purpose: str) -> None:
    """Say in one line how to install a package that is missing. It is not imported."""
    if find_spec(package) is None:
        raise StudyError(
            f'{purpose} needs {package}. In your clone of Calibrant, run: pip install ".[{extra}]"'
        )
