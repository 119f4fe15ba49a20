"""Presentation of a study's summary: the HTML page, figures, tables and terminal text."""
