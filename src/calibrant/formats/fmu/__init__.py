"""Join a study's parameters, targets and input tables to the variables of an FMU."""
