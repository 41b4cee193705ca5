"""Files and frames of inspections, turned into `Readings`."""

from mdpcbm.readings.read import Source, as_readings, read_readings
from mdpcbm.readings.readings import Increments, Readings

__all__ = ["Increments", "Readings", "Source", "as_readings", "read_readings"]
