"""The stored form of our objects.

A pickle names one function of ours, ``sklearn_gof.storage.load``. Its arguments are the number of
the format and the object's *kind*, which is the name of its class with no module. A class can
therefore move to any file. One that is renamed, or whose state changes, needs a new format and an
entry in ``upgrades.py``.
"""

from copy import deepcopy
from typing import Any, ClassVar, TypeVar

from .upgrades import upgraded

FORMAT = 5
_T = TypeVar("_T")


class Stored:
    """A class whose objects may be in a pickle. It goes before ``BaseEstimator`` among the bases.

    ``__getstate__`` gives what is written. A copy takes everything, and does not go through it.
    """

    #: Every such class of ours, by its name. It is complete once the package is imported.
    _kinds: ClassVar[dict[str, type]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.partition(".")[0] == "sklearn_gof":
            Stored._kinds[cls.__name__] = cls

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        own = type(self)  # a user's subclass is named in the usual way
        kind = own.__name__ if Stored._kinds.get(own.__name__) is own else own
        return load, (FORMAT, kind), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Formats 1 to 3 make the object without ``load``, and so have no number.
        version = vars(self).pop("_format", 3)
        if version < FORMAT:
            state = upgraded([each.__name__ for each in type(self).__mro__], state, version, make)
        vars(self).update(state)

    def __copy__(self: _T) -> _T:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy

    def __deepcopy__(self: _T, memo: dict[int, Any]) -> _T:
        copy = memo[id(self)] = object.__new__(type(self))
        vars(copy).update(deepcopy(vars(self), memo))
        return copy


def stored_tuple(cls: type[_T]) -> type[_T]:
    """The same for a ``NamedTuple``, which can have no other base."""
    Stored._kinds[cls.__name__] = cls
    cls.__reduce_ex__ = lambda self, protocol: (load, (FORMAT, cls.__name__, *self))  # type: ignore[method-assign, misc]
    return cls


def stored_class(kind: str) -> Any:
    """The class of this name."""
    return Stored._kinds[kind]


def load(version: int, kind: str | type, *items: Any) -> Any:
    """A tuple of these items, or else an empty object, to which ``pickle`` then gives its state."""
    if version > FORMAT:
        raise ValueError(
            f"This object was stored in format {version}, by a later sklearn_gof than this one, "
            f"which reads formats 1 to {FORMAT}. Upgrade the package."
        )
    cls = stored_class(kind) if isinstance(kind, str) else kind
    if issubclass(cls, tuple):
        return cls(*items)
    empty = object.__new__(cls)
    vars(empty)["_format"] = version
    return empty


def make(kind: str, /, **state: Any) -> Any:
    """An object of today's format with this state."""
    made = load(FORMAT, kind)
    made.__setstate__(state)
    return made
