"""A base for values that are validated once and never change."""

from typing import Any, NoReturn

import numpy as np


class Frozen:
    def _set(self, **fields: Any) -> None:
        """Set attributes while the object is being built, and make arrays among them read-only."""
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one to change {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable; {name} cannot be deleted.")
