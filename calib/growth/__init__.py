"""Roughness over time: its growth in a survey of many mains, and one main's fouling."""

from calib.growth.api import ageing
from calib.growth.result import Ageing

__all__ = ["Ageing", "ageing"]
