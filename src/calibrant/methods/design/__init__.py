"""Methods that lay out their points beforehand."""
