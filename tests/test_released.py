"""What was released keeps working: names, parameters with their defaults, and flags."""

import pytest
from released import REQUIRED, all_breaks, breaks, recorded, surface

A, B = ["a", "POSITIONAL_OR_KEYWORD", REQUIRED], ["b", "POSITIONAL_OR_KEYWORD", "1"]


def test_nothing_released_is_taken_back():
    assert all_breaks(recorded(), surface()) == []


@pytest.mark.parametrize(
    "now",
    [
        [A],
        [B, A],
        [A, ["b", "KEYWORD_ONLY", "1"]],
        [A, [*B[:2], "2"]],
        [A, B, ["c", "KEYWORD_ONLY", REQUIRED]],
        None,
    ],
)
def test_a_break_is_noticed(now):
    assert breaks([A, B], now)


def test_a_new_option_is_no_break():
    assert not breaks([A, B], [[*A[:2], "None"], B, ["c", "KEYWORD_ONLY", "3"]])
