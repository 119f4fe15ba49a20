"""Files and Python arguments, turned into a study."""
