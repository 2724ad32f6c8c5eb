"""Why parameters are undetermined, and which measurement would settle them, in words."""

from collections.abc import Sequence

import numpy as np

from calib.fitting.model.model import Model
from calib.inference.identify import UndeterminedGroup
from calib.inference.intervals.profile import NOMINAL_SCATTER
from calib.inference.noise.covariance import Noise


def join(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def reason(model: Model, group: UndeterminedGroup) -> str:
    members, places = group.members, group.allowed
    names = [model.names[j] for j in members]
    if not group.exact and len(members) > 1:
        return "they can't be told apart, since within the scatter one makes up for another."
    if not group.exact:
        return f"every allowed value of {names[0]} fits within the scatter."
    if len(model.points) < len(model.names):
        return f"{len(model.names)} parameters cannot come from {len(model.points)} row(s)."
    blocks = group.flat[:, list(members)][:, :, list(members)]
    flat_count = np.trace(blocks, axis1=1, axis2=2)
    if flat_count.max() > len(members) - 0.01:
        return f"at these flows, λ need not depend on {' or '.join(names)} at all."
    if len(members) == 2:
        # Along the flat direction d(ln x)/d(ln y) is −1 for a product and +1 for a ratio.
        paired = (np.abs(flat_count - 1) < 0.01) & (np.abs(blocks[:, 0, 1]) > 1e-3)
        values, sizes = places[paired][:, members], model.sizes(places)[paired][:, members]
        steps = blocks[paired, 0] * sizes
        across, along = steps[:, 0] * values[:, 1], steps[:, 1] * values[:, 0]
        for sign, noun, mark in ((-1, "product", "·"), (1, "ratio", "/")):
            if paired.any() and np.mean(np.isclose(across, sign * along, 1e-3, 0)) > 0.5:
                return f"the data determine only the {noun} {mark.join(names)}."
    one_size = "diameter" in model.law.inputs and bool(np.ptp(model.points.size) == 0)
    return (
        f"{'at one diameter, ' * one_size}a change in one of them is undone exactly by the "
        f"other{'s' * (len(names) > 2)}."
    )


def remedy(model: Model, group: UndeterminedGroup, noise: Noise) -> str:
    """The least extension of the data at which the fits that they allow would part ways."""
    at, members = model.points, group.members
    already = np.ptp(model.sample(50).predict(group.allowed), axis=0).max()
    clear = max(2 * already, 4 * float(np.nan_to_num(noise.scatter, nan=NOMINAL_SCATTER)), 0.01)
    last = model.names[members[-1]]
    how = f"leave out --free {last}" if last in ("diameter", "viscosity") else f"--fix {last}=VALUE"
    otherwise = f"hold {'one' if len(members) > 1 else 'it'} at a known value ({how})"
    options = []
    for row, end, words in (
        (int(np.argmax(at.reynolds)), 1e8, "more"),
        (int(np.argmin(at.reynolds)), model.least_reynolds, "less"),
    ):
        if not model.law.quadratic or np.isfinite(at.flow[row]):
            tried = at.moved(row, np.geomspace(at.reynolds[row], end, 40))
            parted = group.separation(model.on(tried)) > clear
            if parted.any():
                reynolds = tried.reynolds[np.argmax(parted)]
                flow = tried.flow[np.argmax(parted)]
                as_flow = f" ({3600 * flow:.3g} m³/h)" if np.isfinite(flow) else ""
                stretch = abs(np.log(reynolds / at.reynolds[row]))
                options.append((stretch, f"at Re {reynolds:.2g}{as_flow} or {words}"))
    if options:
        return f"Measure {min(options)[1]}, or {otherwise}."
    if "diameter" in model.law.inputs:
        wider = model.on(at.moved(0, np.nan_to_num(at.reynolds[:1], nan=1e6), bore=2.0))
        if group.separation(wider)[0] > clear:
            return f"Measure a pipe of another diameter, or {otherwise}."
    if model.law.roughness_ratio and not model.tie and last in model.law.freed_by_k_r:
        return f"No measurement of λ helps. Give the geometric roughness (--k-r), or {otherwise}."
    return f"No single reading at another flow would settle it: {otherwise}."
