"""Parameters, targets, metrics, tables and runs: plain data and arithmetic."""
