"""The command line. Each command imports what it needs when it runs, so that help is instant."""

from calibrant.cli.app import app
from calibrant.cli.exits import tell_launcher, tell_script

__all__ = ["main"]


def main() -> None:
    """Run the `calibrant` command."""
    try:
        app(prog_name="calibrant")
    except SystemExit as ending:
        tell_script(ending)
        tell_launcher(ending.code)
        raise
