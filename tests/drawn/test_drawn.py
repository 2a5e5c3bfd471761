"""The first few draws of each subject."""

import pytest

from tests.drawn.common import AGREED
from tests.drawn.subjects import outcome

DRAWS = {"glm": 20, "instruments": 5, "absorbed": 8, "censored": 20, "surveys": 25}


@pytest.mark.parametrize("subject", DRAWS)
def test_drawn_analyses_agree_with_their_peers_and_keep_their_identities(subject):
    outcomes = []
    for seed in range(DRAWS[subject]):
        try:
            outcomes.append(outcome(subject, seed))
        except Exception as error:
            error.add_note(f"python -m tests.drawn --subjects {subject} --first {seed} --draws 1")
            raise
    assert outcomes.count(AGREED) >= 0.8 * len(outcomes)
