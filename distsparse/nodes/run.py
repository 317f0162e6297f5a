"""A run as its coordinator sees it, from the plan to the last file."""

from typing import TYPE_CHECKING

import numpy as np

from distsparse.errors import COMPILING, InputError, RunError, WriteError, listed, printable
from distsparse.nodes import planning
from distsparse.nodes.driver import Driver
from distsparse.nodes.membership import Membership
from distsparse.nodes.messages import Plan
from distsparse.nodes.options import Options
from distsparse.nodes.roster import Roster, Seat, Stage
from distsparse.nodes.tally import Tally
from distsparse.report.folder import Folder
from distsparse.report.record import FORMAT, Manifest, RunRecord, SensorRecord
from distsparse.report.terminal import Terminal

if TYPE_CHECKING:
    from distsparse.sources.truth import Truth

FINISHED_WITHOUT_SOME = 3


class Run:
    def __init__(
        self,
        options: Options,
        roster: Roster,
        folder: Folder,
        terminal: Terminal,
        transport: str,
        run_id: str,
        earlier: Manifest | None,
    ) -> None:
        """Plans the run, and tells the sensors. No file is touched before ``begin``."""
        self._roster, self._folder, self._terminal, task = roster, folder, terminal, options.task
        self.has_begun = False
        design = planning.design_of(roster.seats, task)
        graph, positions = planning.graph_of(options, roster.names)
        edges = None if graph.is_complete else graph.edges
        topology, defining = printable(options.topology), planning.defining_options(options)
        manifest = Manifest(FORMAT, run_id, roster.names, design, defining, topology, edges)
        if earlier is not None:
            planning.check_same_plan(earlier, manifest, options)

        self._truth: Truth | None = None
        if options.truth is not None:
            from distsparse.core.compiler import call_before_compiling
            from distsparse.sources import truth

            call_before_compiling(lambda: terminal.inform(COMPILING))
            self._truth = truth.Truth(options.truth, design.features)
        sensors = [SensorRecord(name) for name in roster.names]
        for sensor, position in zip(sensors, [] if positions is None else positions, strict=False):
            sensor.position = position.tolist()
        record = RunRecord(solver=task.settings.solver, transport=transport, features=design.features, sensors=sensors,
                           target=design.target, run=manifest, missing=list(task.text.missing))  # fmt: skip
        record.set_estimate(np.zeros(design.n_features + 1))
        if earlier is not None:
            folder.carry_over(record)
        self.tally = Tally(record, task, folder, terminal, self._truth.at if self._truth else None)
        if design.left_out:
            terminal.inform(f"left out as text: {listed(design.left_out)}")

        self.driver: Driver = Membership(roster, graph, task, self.tally)
        if task.fusion:
            from distsparse.nodes.centre import Centre

            self.driver = Centre(roster, task, design, self.tally, folder.checkpoints, run_id)
        self._restore = planning.restore_instant(roster.at(Stage.DESCRIBED), task)
        for seat in roster.at(Stage.DESCRIBED):
            self.send_plan(seat)

    def send_plan(self, seat: Seat) -> None:
        seats = self._roster.seats
        hosts = [other.greeting.host if other.greeting else None for other in seats]
        number, restore = seats.index(seat), None if self.has_begun else self._restore
        design, position = self.tally.record.run.design, self.driver.position_of(seat)
        seat.stage = Stage.PLANNED
        plan = Plan(design, number, len(seats), hosts.count(hosts[number]), restore, position, self.has_begun)
        self._roster.send(seat, plan)

    def arrived(self, seat: Seat) -> None:
        assert seat.greeting is not None
        self.tally.take_greeting(seat.name, seat.greeting)
        if self.has_begun:
            self.tally.warn(f"{seat.name} rejoined near instant {self.tally.record.instants:,}")
        self.driver.arrived(seat)

    def left(self, seat: Seat, cause: str | None) -> None:
        """Without a cause it left because the run is stopping."""
        if self.driver.ending is not None:  # its part is done
            return
        if cause is not None:
            self.tally.warn(f"lost {seat.name} near instant {self.tally.record.instants:,}: {cause}")
            self.tally.set_lost(seat.name)
        self.driver.left(seat)

    def is_lost(self, seat: Seat) -> bool:
        return self.tally.record.sensors[self._roster.seats.index(seat)].status == "lost"

    def begin(self, overwrite: bool) -> None:
        self._folder.open(self.tally.record, overwrite)
        self.has_begun = True

    def tick(self) -> None:
        self.driver.tick()
        self.tally.tick()

    def close(self, failure: Exception | None) -> int:
        """Write the last files. Returns the exit status, or raises."""
        record = self.tally.record
        if self._truth is not None:
            self._truth.close()
        if failure is None and self.driver.ending == "finished" and not record.rows:
            failure = InputError("no row has a number in every column in use; leave out those that are mostly missing")
        record.finished = failure is None and self.driver.ending == "finished"
        record.state = "finished" if record.finished else "failed" if failure else "interrupted"
        record.error = printable(str(failure)) if failure else None
        for sensor in record.sensors:
            if record.finished and sensor.status == "running":
                sensor.status = "finished"
        try:
            self._folder.write_record(record)
            from distsparse.report.page import write_page

            write_page(self._folder)
        except WriteError as error:
            failure = failure or error
        if failure is not None:
            raise failure
        self._terminal.show_result(record, self._folder.path)
        if not record.finished:
            raise RunError(f"interrupted at instant {record.instants:,}; run it again with --resume to go on")
        return FINISHED_WITHOUT_SOME if record.lost else 0
