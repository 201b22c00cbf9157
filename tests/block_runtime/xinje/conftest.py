from functools import partial

import pytest

from tests.support.instruction_lists import SimulatedPlc


@pytest.fixture
def load(tmp_path):
    return partial(SimulatedPlc, tmp_path)
