"""The ensemble smoother: its coverage, its fit on Freyberg, and its cost."""
