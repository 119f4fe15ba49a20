"""Methods that look for the best point."""
