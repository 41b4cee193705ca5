import pytest

from tests.random_problems import hard_use


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(24))
def test_a_random_problem_of_any_model_is_confirmed_or_clearly_refused(seed):
    assert hard_use(seed, cycles=8000) in ("confirmed", "refused")
