"""Figures, diagnostics in words and the HTML page, from a problem and its runs."""
