"""Proxies for pandas' tables: copies that also take a traced mask, label or position.

pandas itself compares a column with a traced number, by a branch for each row.
"""

from functools import cache
from typing import Any

from .constants import constant
from .selections import among
from .tracer import Tracer


def proxy(value: Any) -> Any:
    """For an object of pandas'. What is not known here stays as it is."""
    kind = _kinds().get(type(value))
    return value if kind is None else kind(value.copy())


class _Indexer:
    def __init__(self, original: Any, keys: Any) -> None:
        self._original, self._keys = original, keys

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __getitem__(self, key: Any) -> Any:
        row, *rest = key if type(key) is tuple and key else (key,)
        if type(row) is not Tracer:
            return self._original[key]
        if (found := among(self._keys, row)) not in self._keys:
            raise LookupError("the table has no such row")
        return self._original[(found, *rest) if rest else found]


@cache
def _kinds() -> dict[type, type]:
    import pandas

    class Table:
        @property
        def values(self) -> Any:
            return constant(super().values)  # type: ignore[misc]

        def to_numpy(self, *args: Any, **options: Any) -> Any:
            return constant(super().to_numpy(*args, **options))  # type: ignore[misc]

        @property
        def iloc(self: Any) -> _Indexer:
            return _Indexer(super().iloc, range(-len(self), len(self)))  # type: ignore[misc]

        @property
        def loc(self: Any) -> _Indexer:
            return _Indexer(super().loc, self.index)  # type: ignore[misc]

    class Series(Table, pandas.Series):  # type: ignore[misc]
        _constructor = property(lambda self: Series)

        def __getitem__(self, key: Any) -> Any:
            return super().__getitem__(among(self.index, key))

        def __contains__(self, key: Any) -> bool:
            return bool(super().__contains__(among(self.index, key)))

    class DataFrame(Table, pandas.DataFrame):  # type: ignore[misc]
        _constructor = property(lambda self: DataFrame)
        _constructor_sliced = property(lambda self: Series)

    return {pandas.Series: Series, pandas.DataFrame: DataFrame}
