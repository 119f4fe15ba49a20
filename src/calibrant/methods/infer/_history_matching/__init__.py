"""The parts of history matching."""
