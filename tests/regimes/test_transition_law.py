import numpy as np
import pytest
from fluids.friction import Clamond

from calib.laws.transition import TRANSITION, critical_zone, transition


def test_head_loss_rises_with_flow_for_all_allowed_parameters():
    random = np.random.default_rng(0)
    spans = [(max(p.lower, 1e-8), p.upper) for p in TRANSITION.parameters]
    inside = [np.exp(random.uniform(*np.log(span), 200)) for span in spans]
    corners = np.reshape(np.meshgrid(*[(p.lower, p.upper) for p in TRANSITION.parameters]), (3, -1))
    reynolds = np.geomspace(1e-3, 1e8, 6000)
    friction = transition(reynolds, *np.hstack([inside, corners])[..., None])
    # λ·Re does not fall, so the loss, which is λ·Re², grows at least as fast as the flow.
    assert (np.diff(np.log(friction * reynolds)) > -1e-12).all()


def test_it_joins_the_two_laws_halfway_at_the_critical_reynolds_number():
    found = transition([800, 2600, 1e6], 1e-3, 2600, 0.08)
    expected = [64 / 800, (64 / 2600 + Clamond(2600, 1e-3)) / 2, Clamond(1e6, 1e-3)]
    assert found == pytest.approx(expected, rel=2e-5)


def test_the_critical_zone_ends_within_a_twentieth_of_each_law():
    low, high = ends = np.array(critical_zone(TRANSITION, {"re_c": 3000.0, "width": 0.1}))
    turbulent = np.array([Clamond(low, 0), Clamond(high, 0)])
    share = (transition(ends, 0, 3000, 0.1) - 64 / ends) / (turbulent - 64 / ends)
    assert share == pytest.approx([0.05, 0.95], abs=0.005)
