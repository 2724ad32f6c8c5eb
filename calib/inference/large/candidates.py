"""What one more parameter would add to a linearised fit, for many candidates at once."""

from dataclasses import dataclass

import numpy as np

from calib.inference.arrays import Floats, Indices, Mask, quotient
from calib.inference.large.errors import Errors
from calib.inference.large.model import Linear


@dataclass(frozen=True)
class Candidates:
    """Each candidate's score test, with the present parameters free to make room for it.

    Attributes:
        distinct: A column for each: the part of its whitened effect that they cannot mimic.
        mimicked: A column for each: by how much they move when they mimic the rest.
        pull, information: An amount `a` of it lowers the cost by 2·a·pull − a²·information.
        misfit: The cost without any.
    """

    distinct: Floats
    mimicked: Floats
    pull: Floats
    information: Floats
    misfit: float

    def best(self, least: Floats, most: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Each one's best amount, within bounds and with a normal prior; and the fall in cost."""
        information = self.information + spread**-2.0
        amount = np.clip(quotient(self.pull, information), least, most)
        return amount, amount * (2 * self.pull - amount * information)

    def correlations(self, one: int, others: Indices) -> Floats:
        sizes = np.sqrt(self.information[one] * self.information[others])
        return quotient(self.distinct[:, one] @ self.distinct[:, others], sizes)

    def averaged_variance(self, which: Indices, amounts: Floats, chance: float) -> Floats:
        """The present parameters' mean squared change, averaged over models (Bayes's rule).

        Beforehand, each of `which` has this `chance` of being present, at any of the `amounts`.
        """
        falls = 2 * np.outer(self.pull[which], amounts) - np.outer(
            self.information[which], amounts**2
        )
        odds = chance / len(amounts) * np.exp(np.minimum(falls / 2, 50))
        return np.asarray(self.mimicked[:, which] ** 2 @ (odds @ amounts**2) / (1 + odds.sum()))


def common_drift(
    errors: Errors, linear: Linear, which: Mask, spread: float
) -> tuple[Floats, Floats]:
    """How each parameter's mean and variance change, if the priors of `which` share an error.

    Independent priors together say much of their mean, and bias a fit that sees it poorly. Their
    common error has a normal prior with this `spread`.
    """
    scores = score_candidates(errors, linear, linear.slopes @ which[:, None])
    variance = 1 / (scores.information[0] + spread**-2)
    moved = which - scores.mimicked[:, 0]
    return moved * scores.pull[0] * variance, moved**2 * variance


def score_candidates(errors: Errors, linear: Linear, slopes: Floats) -> Candidates:
    """`slopes` has a column for each candidate."""
    white, spread = errors.whiten(linear.slopes), errors.spreads(linear)
    effects, step = errors.whiten(slopes), errors.step(linear)
    mimicked = errors.covariance(linear) @ (white.T @ effects)
    # The prior counts as further rows, on which a candidate has no effect.
    distinct = np.vstack([effects - white @ mimicked, -mimicked / spread[:, None]])
    left = np.concatenate(
        [errors.whiten(linear.residuals) - white @ step, (linear.gap - step) / spread]
    )
    information = np.einsum("ij,ij->j", distinct, distinct)
    return Candidates(distinct, mimicked, left @ distinct, information, float(left @ left) + 1e-12)
