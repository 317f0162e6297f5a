import os
from pathlib import Path

import compute_nodes
import namespaces
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from processes import Mpi, Processes, needs

collect_ignore = ["system/ranks"]  # test_mpi.py starts those under a launcher

settings.register_profile("quick", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def compiled():
    """So that no process under a time limit has to compile."""
    from distsparse import OnlineLasso
    from distsparse.sources.formats.options import TextFormat
    from distsparse.sources.formats.reader import open_reader
    from distsparse.sources.inspection import Inspection
    from distsparse.sources.symptoms import ColumnWatch

    for dtype in (float, complex):
        for solver in ("parallel", "dista"):
            OnlineLasso(0.1, solver=solver).partial_fit(np.eye(2, dtype=dtype), np.arange(2.0))
    table = open_reader(str(Path(__file__).parent / "formats" / "1" / "north.csv"), TextFormat())
    Inspection("", ["a"]).add(next(table.chunks([0])))
    table.close()
    ColumnWatch(["a"]).add(np.zeros((1, 1)), np.zeros(1, np.int64))


@pytest.fixture
def processes(tmp_path, compiled):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def hosts():
    needs(namespaces.available(), "root, iproute2 and nftables")
    with namespaces.Hosts(5) as made:
        yield made


@pytest.fixture
def nodes():
    needs(namespaces.available(), "root, iproute2 and nftables")
    with compute_nodes.Nodes() as made:
        yield made


@pytest.fixture(params=["mpich", "openmpi"])
def each_mpi(request):
    return Mpi.find(request.param)


@pytest.fixture
def mpi():
    return Mpi.find("mpich")


@pytest.fixture(params=["mpich", "zmq"])  # pytest-mpi would skip a case whose name is "mpi"
def launcher(request):
    """What ``Processes.run_sources`` needs for each transport."""
    return Mpi.find("mpich") if request.param == "mpich" else None


@pytest.fixture(scope="session")
def measured():
    if not os.environ.get("DISTSPARSE_DATA"):
        pytest.skip("DISTSPARSE_DATA does not name the folder of measured data")
    return Path(os.environ["DISTSPARSE_DATA"]).absolute()
