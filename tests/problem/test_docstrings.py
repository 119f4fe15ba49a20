import doctest

import pytest

from calibrant.problem import parameter, problem


@pytest.mark.parametrize("module", [parameter, problem])
def test_the_examples_give_what_they_show(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed
