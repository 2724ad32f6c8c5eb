"""The implicit equation that the logarithmic laws share."""

import numpy as np

from calib.laws.law import Floats

TWO_LG = 2 / np.log(10)  # 2 lg x = TWO_LG · ln x
_BLOCK = 8192  # points whose intermediate arrays stay in the processor's cache


def solve_log_law(rough: Floats | float, viscous: Floats) -> Floats:
    """The root y = 1/√λ of y = −2 lg(rough + viscous·y), for 0 ≤ rough < 1 and viscous > 0.

    With b = TWO_LG·viscous and w = (rough + viscous·y)/b, the equation is w + ln w = t, where
    t = rough/b − ln b. The starting value is within 2% for every t, so three Newton steps
    reach rounding error and nothing has to be tested for convergence.
    """
    if np.broadcast(rough, viscous).size > _BLOCK:
        with np.nditer(
            [rough, viscous, None],
            ["external_loop", "buffered"],
            [["readonly"], ["readonly"], ["writeonly", "allocate"]],
            buffersize=_BLOCK,
        ) as blocks:
            for rough_part, viscous_part, out in blocks:
                out[...] = solve_log_law(rough_part, viscous_part)
            return blocks.operands[2]
    b = TWO_LG * viscous
    t = rough / b - np.log(b)
    soft = np.maximum(t, 0) + np.log1p(np.exp(-np.minimum(np.abs(t), 700)))
    w = soft * (1 - np.log1p(soft) / (2 + soft))
    for _ in range(3):
        w = w * ((1 + t - np.log(w)) / (1 + w))
    root: Floats = -TWO_LG * np.log(b * w)
    return root
