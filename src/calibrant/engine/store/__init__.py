"""The SQLite file that holds every finished run."""
