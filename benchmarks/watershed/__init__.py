"""The watershed model beside exact answers, Landlab, and Zeigler and Moon's (1997) tables."""
