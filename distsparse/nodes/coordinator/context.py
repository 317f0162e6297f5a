"""What the coordinator's state machine is given of the world outside."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from distsparse.base.arrays import Reals
from distsparse.base.clock import Clock
from distsparse.network.control import Secrets
from distsparse.network.topology import Graph
from distsparse.nodes.config import CoordinatorConfig
from distsparse.nodes.coordinator.resumption import Resumption
from distsparse.nodes.messages import Copy
from distsparse.report.record import Manifest


@dataclass(frozen=True)
class Context:
    config: CoordinatorConfig
    clock: Clock
    run_id: str
    earlier: Manifest | None  # This describes the run that is resumed.
    transport: str
    secrets: Secrets
    checkpoint_folder: Path
    landmark: tuple[bytes, str]  # It has the meaning of a Job's.
    copies: dict[str, Copy]  # The run that is resumed has left these.
    # It returns the graph of the sensors with these names, and any positions. It may read a topology file.
    graph_of: Callable[[Sequence[str]], tuple[Graph, Reals | None]]
    spans_hosts: bool = False  # The run is an MPI job whose ranks are on several hosts.
    resumption: Resumption | None = None  # It is there if ``earlier`` is.
