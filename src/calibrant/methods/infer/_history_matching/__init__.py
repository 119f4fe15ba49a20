"""The parts of history matching. NROY stands for "not ruled out yet"."""
