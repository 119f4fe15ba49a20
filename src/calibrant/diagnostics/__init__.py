"""The statistics behind the warnings and the verdict, from a problem and its runs."""
