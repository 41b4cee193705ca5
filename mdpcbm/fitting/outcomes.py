"""How each unit's record ended, for the models that learn from failures."""

from mdpcbm.common.arrays import Bools, Floats
from mdpcbm.readings import Readings


def outcomes(readings: Readings) -> tuple[Floats, Bools]:
    """Each unit's last age, and whether it failed then; or a refusal."""
    if readings.ends is None or readings.failed is None:
        raise ValueError(
            "This family needs each unit's outcome: which units failed and which were still running, and when. "
            "Give the columns failed and end (--failed, --end), or a second table of them as outcomes (--outcomes)."
        )
    return readings.ends, readings.failed
