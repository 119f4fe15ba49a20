"""Input files and arguments with placeholders, in Calibrant's, PEST's and MPCOTool's syntax."""
