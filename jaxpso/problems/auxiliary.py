"""What an objective returns beside its value, with `has_aux=True`."""

from collections.abc import Mapping
from typing import Any

import jax

from jaxpso.problems.functions import BadValueError


def split(returned: Any) -> tuple[Any, Any]:
    """The value and the aux."""
    if not isinstance(returned, tuple) or len(returned) != 2:
        raise BadValueError(
            f"With has_aux=True the function must return a pair, not {returned!r:.100}. "
            'Return it as in `return value, {"stress": stress}`.'
        )
    return returned


def entry(aux: Any, name: str) -> Any:
    """The item or the attribute that a constraint names."""
    if isinstance(aux, Mapping) and name in aux:
        return aux[name]
    if not isinstance(aux, Mapping) and hasattr(aux, name):
        return getattr(aux, name)
    has = f"has {list(aux)}" if isinstance(aux, Mapping) else f"is {aux!r:.100}"
    raise BadValueError(
        f"A constraint names {name!r}, but aux {has}. Return a dict with that entry as aux, or "
        "correct the name."
    )


def rows(aux: Any, count: int) -> list[Any]:
    """Each point's aux, from a list of those, a table, or arrays with a row for each point."""
    if type(aux) is list and len(aux) == count:
        return aux
    if hasattr(aux, "columns") and len(aux) == count:
        return aux.to_dict("records")
    leaves, structure = jax.tree.flatten(aux, lambda node: type(node) is list)
    if not all(getattr(leaf, "ndim", type(leaf) is list) and len(leaf) == count for leaf in leaves):
        raise BadValueError(
            f"aux must be a list with an item for each of {count} points, or hold arrays with a "
            f"row for each, not {aux!r:.200}."
        )
    columns = [list(leaf) for leaf in leaves]
    return [jax.tree.unflatten(structure, [column[i] for column in columns]) for i in range(count)]
