"""The command line. Each command imports what it needs when it runs, so that help is instant."""

from calibrant.cli.app import app
from calibrant.cli.exits import fail_mpi_job, print_json_error

__all__ = ["main"]


def main() -> None:
    """Run the `calibrant` command."""
    try:
        app(prog_name="calibrant")
    except SystemExit as ending:
        print_json_error(ending)
        fail_mpi_job(ending.code)
        raise
