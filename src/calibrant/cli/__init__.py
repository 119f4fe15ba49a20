"""The command line. Each command imports what it needs when it runs, so that help is instant."""

from calibrant.cli.app import app

__all__ = ["main"]


def main() -> None:
    """Run the `calibrant` command."""
    app(prog_name="calibrant")
