"""The contract tests that every method must pass, for the authors of methods. They need pytest."""

from calibrant.extras import require

require("pytest", "testing", "calibrant.testing")

import pytest  # noqa: E402

pytest.register_assert_rewrite("calibrant.testing.contract", "calibrant.testing.paid_runs")

from calibrant.testing.contract import MethodContract  # noqa: E402

__all__ = ["MethodContract"]
