"""Measurements beside other tools. Each is one command: see docs/benchmarks.md."""
