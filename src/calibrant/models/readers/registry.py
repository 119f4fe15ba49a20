"""The readers by name."""

from calibrant.models.readers.reader import Reader
from calibrant.plugins import Registry

READERS: Registry[type[Reader]] = Registry(
    "reader",
    {
        "reader": f"{__package__}.function:FunctionReader",
        "instructions": f"{__package__}.instructions:InstructionsReader",
        "json": f"{__package__}.json_path:JsonReader",
        "line": f"{__package__}.line:LineReader",
        "regex": f"{__package__}.regex:RegexReader",
        "table": f"{__package__}.table:TableReader",
    },
)
