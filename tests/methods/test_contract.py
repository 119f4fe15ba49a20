"""What every built-in method must do. A new method gets these tests by being registered."""

import pytest

from calibrant.methods import METHODS
from calibrant.testing import MethodContract


@pytest.mark.parametrize("method", list(METHODS))
class TestBuiltIn(MethodContract):
    def test_is_described(self, method):
        kind = METHODS[method]
        assert kind.title() == method
        assert kind.method_kind
        assert "pick it" in " ".join(kind.__doc__.lower().split())
        assert all(field.description for field in kind.model_fields.values())
