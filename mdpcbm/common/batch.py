"""Named arrays over a group of units."""

from types import SimpleNamespace
from typing import Any

import numpy as np


class Batch(SimpleNamespace):
    """Arrays whose first axis runs over units, as attributes. Anything but an array is shared by all units."""

    def __getitem__(self, which: Any) -> "Batch":
        return Batch(**{name: x[which] if isinstance(x, np.ndarray) else x for name, x in vars(self).items()})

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
