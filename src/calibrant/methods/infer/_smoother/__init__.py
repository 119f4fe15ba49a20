"""The parts of `ensemble-smoother`."""
