"""Pickle objects that hold a user's functions before any model has traced them."""

import copy
import pickle
from contextvars import ContextVar
from typing import Any, Self, SupportsIndex

_by_value = ContextVar("by_value", default=False)


class Portable:
    """Pickles with its functions, even lambdas and closures, and with the values that they refer to."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        import cloudpickle

        if _by_value.get():
            return super().__reduce_ex__(protocol)
        token = _by_value.set(True)
        try:
            return pickle.loads, (cloudpickle.dumps(self),)
        except (pickle.PicklingError, TypeError):
            # A script's function that refers to a lock or an open file can still go by its name.
            return super().__reduce_ex__(protocol)
        finally:
            _by_value.reset(token)

    def __copy__(self) -> Self:
        """A copy keeps the very functions, which it would not if it went through a pickle."""
        return self._with(self.__getstate__())

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self._with(copy.deepcopy(self.__getstate__(), memo))

    def _with(self, state: Any) -> Self:
        made = object.__new__(type(self))
        vars(made).update(state)
        return made
