"""MPCOTool's XML and JSON inputs, run as MPCOTool runs them."""

from calibrant.formats.mpcotool.translator import translate

__all__ = ["translate"]
