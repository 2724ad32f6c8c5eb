"""The values of a model that a calibration may change."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import coo_array

from calib.laws.law import Floats
from calib.network.model.layout import Layout


@dataclass(frozen=True)
class Adjustments:
    """A model to be solved, in SI.

    Attributes:
        roughness: Of each link.
        loss: Each link's loss coefficient K, as in `Layout.loss`. Infinity shuts the link.
        setting: Metres of head added to every setting that a PRV or a PSV takes.
        demand: A factor on each of `Layout.demands`.
        head: Metres added at each node that is a reservoir: to its logged head, or else to the
            head in the file, which its pattern multiplies.
        leak: The coefficient of an emitter added at each junction: its m³/s at 1 m of pressure.
    """

    roughness: Floats
    loss: Floats
    setting: Floats
    demand: Floats
    head: Floats
    leak: Floats

    @classmethod
    def none(cls, layout: Layout) -> Self:
        """The model as its file has it."""
        return cls(
            roughness=layout.roughness.copy(),
            loss=layout.loss.copy(),
            setting=np.zeros(len(layout.links)),
            demand=np.ones(len(layout.demands.node)),
            head=np.zeros(len(layout.nodes)),
            leak=np.zeros(len(layout.nodes)),
        )


@dataclass(frozen=True)
class Directions:
    """How the `Adjustments` move with some parameters: a column of derivatives for each.

    Those of the roughness and of the demands are derivatives of their logarithms.
    """

    roughness: coo_array
    loss: coo_array
    setting: coo_array
    demand: coo_array
    head: coo_array
    leak: coo_array

    @property
    def count(self) -> int:
        return int(self.roughness.shape[1])
