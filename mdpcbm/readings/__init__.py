"""Files and frames of inspections, turned into `Readings`."""

from mdpcbm.readings.read import read_readings
from mdpcbm.readings.readings import Increments, Readings

__all__ = ["Increments", "Readings", "read_readings"]
