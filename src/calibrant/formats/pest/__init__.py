"""PEST's control files as studies.

A file goes one way: `sections` (lines) -> `rows` (fields by name) -> `control` (plain data) ->
`translating` (the tables of a study file), which has `model` check the files that are named.
`results` writes `.par` and `.rei`.
"""

from calibrant.formats.pest.translating import translate

__all__ = ["translate"]
