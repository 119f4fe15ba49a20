"""What a method declares of itself: stored with its search, it decides how that is judged."""

from dataclasses import dataclass
from typing import Any, Self

from calibrant.engine.store.rows import SearchRow
from calibrant.errors import StudyError
from calibrant.methods import find_method
from calibrant.methods.method import Method
from calibrant.problem.findings import Findings, MethodKind

_TABLE = "/method"  # among the search's findings

# In a store without declarations, these finished only by converging, or when their steps ran out.
_UNDECLARED_OPTIMISERS = ("auto", "climb", "cma-es", "dds", "least-squares", "sce-ua")


@dataclass(frozen=True)
class Declaration:
    """A method's `kind` and `traits` (see `Method`), and whether it reported convergence.

    The `name` is only for display.
    """

    name: str
    kind: MethodKind = ""
    traits: frozenset[str] = frozenset()
    converged: bool = False

    @classmethod
    def of(cls, search: SearchRow) -> Self:
        """Read it from a stored search."""
        findings = search.findings if _TABLE in search.findings.tables else _undeclared(search)
        table = findings.tables[_TABLE]
        converged = search.stopped == "finished" and bool(findings.converged)
        return cls(search.method, table["kind"][0], frozenset(table["traits"][0]), converged)


def declared_by(method: Method | type[Method]) -> Findings:
    """The findings with which a search begins."""
    traits = [*method._traits, *(["likelihood"] if method.uses_likelihood else [])]
    table: dict[str, list[Any]] = {"kind": [method.method_kind], "traits": [traits]}
    return Findings(tables={_TABLE: table})


def _undeclared(search: SearchRow) -> Findings:
    """For a search stored without a declaration, where the name and the reason are all there is."""
    try:
        declared = declared_by(find_method(search.method))
    except StudyError:  # a user's own method
        declared = declared_by(Method)
    ran_out = search.findings.reason.endswith("are done")
    converged = search.method in _UNDECLARED_OPTIMISERS and not ran_out
    return Findings(tables=declared.tables, converged=converged)
