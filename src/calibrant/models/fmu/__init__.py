"""A model that is a Functional Mock-up Unit, of FMI 2 or 3, through FMPy's bindings.

`description` reads the archive, `schedule` holds the times and inputs of one experiment, and
`model` gives runs to worker processes. In those, `simulation` initialises an `instance`, and
`stepping` takes it through the schedule, with `cvode` for model exchange.
"""
