"""The moving uniform number of the independent steps."""

import numpy as np

from geonngp.inference.mcmc.proposals._proposal import AcceptanceVariable

CHANCES = np.array([0.05, 0.1, 0.15, 0.2, 0.5])  # of five states, which are proposed evenly


def path(passes, rng):
    states = [0]
    for new in rng.integers(5, size=100_000).tolist():
        states.append(new if passes(np.log(CHANCES[new] / CHANCES[states[-1]])) else states[-1])
    return np.array(states)


def test_it_keeps_the_target_and_shortens_the_longest_stays():
    rng = np.random.default_rng(0)
    moving, fresh = path(AcceptanceVariable(rng).passes, rng), path(lambda ratio: np.log(rng.random()) < ratio, rng)
    np.testing.assert_allclose(np.bincount(moving) / len(moving), CHANCES, atol=0.008)
    long_stays = [np.sum(np.diff(np.flatnonzero(np.diff(each))) > 10) for each in (moving, fresh)]
    assert long_stays[0] < 0.8 * long_stays[1]


def test_a_proposal_without_a_likelihood_never_passes():
    variable = AcceptanceVariable(np.random.default_rng(0))
    assert not any(variable.passes(ratio) for ratio in [-np.inf, np.nan] * 50)
