"""PEST's control files as studies.

A file goes one way: `sections` (lines) -> `rows` (fields by name) -> `control` (plain data) ->
`translator` (the tables of a study file), which has `model` check the files that are named.
`results` writes `.par` and `.rei`.
"""

from calibrant.formats.pest.translator import translate

__all__ = ["translate"]
