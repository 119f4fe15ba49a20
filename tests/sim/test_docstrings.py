"""The examples in the public docstrings run as shown."""

import doctest

import pytest

from calibrant.sim import devs, fuzzy, watershed


@pytest.mark.parametrize("package", [devs, fuzzy, watershed])
def test_examples_give_what_they_show(package):
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for name in package.__all__:
        for test in finder.find(getattr(package, name), globs=vars(package)):
            runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0
