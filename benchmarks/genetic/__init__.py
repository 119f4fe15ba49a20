"""The asynchronous genetic algorithms on the test problems of Zeigler and Moon (1997)."""
