"""Named arrays over a group of units."""

from types import SimpleNamespace
from typing import Any

import numpy as np


class Batch(SimpleNamespace):
    """Arrays whose first axis runs over units, as attributes. Anything but an array is shared by all units."""

    def __getitem__(self, which: Any) -> "Batch":
        return Batch(**{name: _rows(x, which) if isinstance(x, np.ndarray) else x for name, x in vars(self).items()})

    def but(self, **changes: Any) -> "Batch":
        """A copy with some attributes replaced."""
        return Batch(**{**vars(self), **changes})

    def merged(self, which: Any, part: "Batch") -> "Batch":
        """A copy in which the units `which` are those of `part`."""
        whole = self.but()
        for name, values in vars(part).items():
            if isinstance(values, np.ndarray):
                array = getattr(self, name).copy()
                array[which] = values
                setattr(whole, name, array)
        return whole


def _rows(values: np.ndarray, which: Any) -> Any:
    """``values[which]``. For the rows of a table, `take` is several times quicker."""
    by_number = values.ndim > 1 and isinstance(which, np.ndarray) and which.dtype.kind == "i"
    return values.take(which, axis=0) if by_number else values[which]
