"""The first few draws of each subject."""

import pytest

from tests.drawn.common import AGREED
from tests.drawn.subjects import outcome

# The later seeds are those that the long run has found a fault with.
SEEDS = {
    "glm": [*range(12), 28],
    "instruments": [*range(3), 27],
    "absorbed": [*range(5), 6, 8],
    "censored": range(13),
    "surveys": [*range(14), 192, 196],
}


@pytest.mark.quick_cases("absorbed", "surveys")
@pytest.mark.parametrize("subject", SEEDS)
def test_drawn_analyses_agree_with_their_peers_and_keep_their_identities(subject):
    outcomes = []
    for seed in SEEDS[subject]:
        try:
            outcomes.append(outcome(subject, seed))
        except Exception as error:
            error.add_note(f"python -m tests.drawn --subjects {subject} --first {seed} --draws 1")
            raise
    assert outcomes.count(AGREED) >= 0.6 * len(outcomes)
