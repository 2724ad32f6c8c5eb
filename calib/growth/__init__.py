"""Fit how roughness grows with time, from a survey of many mains or from one main's log."""

from calib.growth.api import ageing
from calib.growth.result import Ageing

__all__ = ["Ageing", "ageing"]
