"""Checks for your own parts and methods."""

from ._testing.calibration import Calibration, calibrate
from ._testing.checks import check

__all__ = ["Calibration", "calibrate", "check"]
