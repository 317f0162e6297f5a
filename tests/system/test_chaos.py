import chaos
import namespaces
import pytest
from processes import needs

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(5))
def test_chaos_ends_at_the_right_lasso(tmp_path, compiled, seed):
    needs(namespaces.available(), "root, iproute2 and nftables")
    faults = []
    chaos.trial(seed, tmp_path, faults)
    assert faults
