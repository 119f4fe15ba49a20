"""For writing fast simulators: `devs`, `fuzzy` and `watershed`."""
