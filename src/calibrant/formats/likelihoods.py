"""Likelihoods as a study file or Python gives them."""

import inspect
import json
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from calibrant.errors import KeyPath, StudyError, listing, located
from calibrant.models import loading
from calibrant.models.fingerprint.files import digest
from calibrant.models.fingerprint.functions import function_fingerprint
from calibrant.problem.likelihood import LIKELIHOODS, Likelihood, OwnLikelihood
from calibrant.validation import validated


def as_likelihood(
    given: Any, parameters: Collection[str], home: Path, target: KeyPath
) -> Likelihood:
    """A name, a table of a name and its keys, or a function."""
    place = (*target, "likelihood")
    keys = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = keys.pop("name", "normal")
    with located(place):
        load = partial(loading.load, home=home)
        found = name if callable(name) else LIKELIHOODS.find(str(name), load)
        if not (isinstance(found, type) and issubclass(found, Likelihood)):
            if keys:
                raise StudyError(
                    f"a function takes no {listing(keys)} here. Name parameters as its arguments."
                )
            return _from_function(found, parameters)
    return validated(found, keys, place, also=["name"])


def with_sigma(given: Any, parameter: str, target: KeyPath) -> dict[str, Any]:
    """A likelihood's table, with the parameter that the target's `sigma` names moved into it."""
    keys = dict(given) if isinstance(given, Mapping) else {"name": given or "normal"}
    if "sigma" in keys:
        raise StudyError("sigma is given twice, also in the likelihood. Remove one.", at=target)
    return keys | {"sigma": parameter}


def _from_function(function: Callable[..., Any], parameters: Collection[str]) -> OwnLikelihood:
    try:
        others = list(inspect.signature(function).parameters.values())[2:]
    except (TypeError, ValueError):
        raise StudyError(f"{function!r} is not a function whose arguments can be read.") from None
    arguments = [
        each.name
        for each in others
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        and (each.name in parameters or each.default is each.empty)
    ]
    source = json.dumps(function_fingerprint(function), sort_keys=True)
    return OwnLikelihood(digest=digest(source.encode()), arguments=arguments, function=function)
