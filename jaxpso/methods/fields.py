"""The settings of a method: fields of a frozen dataclass, of which JAX traces the floats."""

import dataclasses
import difflib
import functools
import inspect
import numbers
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, NoReturn, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxpso.core.checks import one_of, whole
from jaxpso.core.pytree import Opaque, assign, static
from jaxpso.core.types import PyTree

T = TypeVar("T")

# The methods that the library calls.
HOOKS = ("init", "ask", "tell", "velocity", "guides", "radii", "particles_for", "particles_at")


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Configurable:
    """Each subclass is a frozen dataclass and a pytree, with no decorator.

    Floats and arrays are traced, and all else is static. As in `jax.tree_util.register_dataclass`,
    `metadata={"static": ...}` decides otherwise for a field.
    """

    # Whether the class is the library's own, whose code changes only with its revision.
    _shipped: ClassVar[bool] = True
    # Whether it also needs no checks. The rivals are written as a user would write them.
    _builtin: ClassVar[bool] = True
    # The attributes that are traced whatever they hold. An instance adds those that hold floats.
    _traced: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._shipped = vars(cls).get("_shipped", cls.__module__.startswith("jaxpso."))
        cls._builtin = cls._shipped and not cls.__module__.startswith("jaxpso.methods.rivals.")
        _make_dataclass(cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise dataclasses.FrozenInstanceError(
            f"{type(self).__name__} is frozen, so {name!r} cannot be set. Declare a setting as a "
            "field, such as `rate: float = 0.5`, and keep what changes during a run in the state."
        )


def _make_dataclass(cls: Any) -> None:
    above = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    inherited, own = {field.name: field for field in above}, inspect.get_annotations(cls)
    for name in (name for name in own if name in HOOKS and hasattr(cls.__mro__[1], name)):
        raise TypeError(f"The field {cls.__name__}.{name} would hide the method {name}. Rename it.")
    # A dataclass would ignore a new default that has no annotation, and refuse a field that has no
    # default after one that has.
    for name in inherited.keys() & vars(cls).keys() - own.keys():
        own[name] = inherited[name].type
    if any(field.default is not dataclasses.MISSING for field in inherited.values()):
        for name, kind in own.items():
            if not hasattr(cls, name) and "ClassVar" not in str(kind):
                setattr(cls, name, dataclasses.field(kw_only=True))
    cls.__annotations__ = own
    dataclasses.dataclass(frozen=True)(cls)
    del cls.__setattr__, cls.__delattr__
    cls.__init__ = _checking(cls.__init__, cls)


def _checking(init: Callable[..., None], cls: Any) -> Callable[..., None]:
    """A constructor that names a misspelt field, and settles which attributes are traced."""
    fields, accepted = dataclasses.fields(cls), inspect.signature(init).parameters
    names = [field.name for field in fields if field.init]
    marks = {field.name: field.metadata.get("static") for field in fields}
    kinds = {
        field.name: getattr(field.type, "__name__", str(field.type)).removesuffix(" | None")
        for field in fields
        if not cls._builtin
    }

    @functools.wraps(init)
    def construct(self: Configurable, *args: object, **settings: object) -> None:
        for name in settings.keys() - accepted.keys():
            raise TypeError(_no_such_field(cls, name, names))
        init(self, *args, **settings)
        values = vars(self)
        for name in kinds.keys() & values.keys():
            values[name] = _as_annotated(name, values[name], kinds[name])
        values["_traced"] = tuple(
            name
            for name, value in values.items()
            if name in cls._traced or not _is_static(value, marks.get(name))
        )

    return construct


def _no_such_field(cls: type, name: str, names: list[str]) -> str:
    hint = "".join(f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, names, 1, 0.5))
    if isinstance(value := getattr(cls, name, None), numbers.Number | str):
        hint = f" To make it one, annotate it: `{name}: {type(value).__name__} = {value!r}`."
    return f"{cls.__name__} has no field {name!r}.{hint} Its fields are: {', '.join(names)}."


def _as_annotated(name: str, value: Any, kind: str) -> Any:
    """A grid may give 1 for a float, and a table gives 10.0 for a count."""
    value = value.item() if isinstance(value, np.generic) else value
    if kind == "float" and type(value) is int:
        return float(value)
    return whole(name, value, -(2**63), 2**63) if kind == "int" and type(value) is float else value


def _is_static(value: object, mark: bool | None) -> bool:
    if mark is not None:
        return mark
    if value is None or isinstance(value, int | float | str):
        return not isinstance(value, float)
    leaves = jax.tree.leaves(value, lambda node: isinstance(node, Configurable))
    return not leaves or not all(
        isinstance(leaf, float | jax.Array | Configurable)
        or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf")
        for leaf in leaves
    )


def _flatten(node: Configurable) -> tuple[list[tuple[Hashable, PyTree]], Hashable]:
    values, traced = vars(node), node._traced
    fixed: Hashable = tuple(sorted(item for item in values.items() if item[0] not in traced))
    try:
        hash(fixed)
    except TypeError:
        fixed = tuple((name, Opaque(value)) for name, value in fixed)  # type: ignore[attr-defined]
    return [(jax.tree_util.GetAttrKey(name), values[name]) for name in traced], (traced, fixed)


def _unflatten(cls: type[T], structure: Any, children: Iterable[PyTree]) -> T:
    traced, fixed = structure
    values = {name: value.value if isinstance(value, Opaque) else value for name, value in fixed}
    return assign(object.__new__(cls), **values, **dict(zip(traced, children, strict=True)))


def local_searches(method: object) -> tuple[Any, ...]:
    """A method's local searches, whether it has none, one or a list."""
    return as_searches(getattr(method, "local_search", None))


def users_parts(method: object) -> list[Any]:
    """Those of a method and its local searches that the user has written."""
    parts = method, *local_searches(method)
    return [part for part in parts if not getattr(part, "_shipped", False)]


def as_searches(given: object) -> tuple[Any, ...]:
    """The local searches in a value of `local_search`."""
    searches = given if isinstance(given, list | tuple) else [given]
    return tuple(search for search in searches if dataclasses.is_dataclass(search))


def settings_of(method: Any) -> dict[str, Any]:
    """The fields of a method, and then those of its local searches."""
    found = own_settings(method)
    for search in local_searches(method):
        found |= {name: value for name, value in own_settings(search).items() if name not in found}
    return found


def own_settings(part: Any) -> dict[str, Any]:
    """The fields of a method or of a local search."""
    return {f.name: getattr(part, f.name) for f in dataclasses.fields(part) if f.init}


def configure(method: T, settings: dict[str, Any]) -> T:
    """Copy a method with these fields, its own or a local search's, changed and checked."""
    fields = own_settings(method)
    own = {name: value for name, value in settings.items() if name in fields}
    changed: Any = dataclasses.replace(method, **own) if own else method  # type: ignore[type-var]
    if not (rest := {name: value for name, value in settings.items() if name not in own}):
        return changed
    searches = local_searches(changed)
    shares = [{k: rest[k] for k in rest.keys() & own_settings(s).keys()} for s in searches]
    for name in rest:
        owners = sum(name in share for share in shares)
        if not owners:
            one_of("setting of this method", name, settings_of(changed))
        if owners > 1:
            raise ValueError(
                f"{owners} local searches have a field {name!r}, so it is not clear which to set. "
                "Give whole lists of them as values of local_search, or rename a field."
            )
    searches = tuple(dataclasses.replace(s, **new) for s, new in zip(searches, shares, strict=True))
    listed = isinstance(changed.local_search, list | tuple)
    return dataclasses.replace(changed, local_search=searches if listed else searches[0])
