"""No long test is left out of CI for ever."""

import pytest

from tests.turns import TURNS, waiting


@pytest.mark.parametrize("count", TURNS.values())
def test_every_test_has_one_turn_and_the_turns_are_of_one_size(count):
    names = {f"test_it[{number}]" for number in range(125)}
    turns = [names - waiting(names, f"d5185{number:02x}", count) for number in range(count)]
    assert sorted(name for turn in turns for name in turn) == sorted(names)
    assert max(map(len, turns)) - min(map(len, turns)) <= 1
