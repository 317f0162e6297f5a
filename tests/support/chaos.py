"""Seeded chaos: kill, freeze and restart real processes, cut their links, and retire or forget. scikit-learn judges.

    python tests/support/chaos.py --trials 300 --jobs 5

It needs root, iproute2, nftables and Mosquitto. A seed fixes the faults and their delays, though not the scheduler.
"""

import argparse
import contextlib
import itertools
import random
import signal
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import namespaces
import psutil
from cluster import ALPHA, Cluster, Operator, assert_ended_by_a_fault
from live_chaos import LiveTrial
from processes import Mpi, Processes, assert_is_lasso, wait_for

TIMEOUT = 2
FAULTS = ["kill", "kill", "freeze", "terminate", "cut", "cut", "cut off", "firewall"]
FAULTS += ["kill coordinator", "freeze coordinator"]


def trial(seed, folder, log):
    """Raises on a hang or a wrong result. What it did is appended to ``log``."""
    dice = random.Random(seed)
    flags = ["--checkpoint-every", dice.choice([0, 0.1, 0.5, 30]), "--timeout", TIMEOUT]
    flags += dice.choice([["--fusion"], *(["--topology", name] for name in ("complete", "ring", "line", "star"))])
    if seed % 5 in (1, 3):
        with namespaces.Hosts(4) as hosts, Processes(folder) as processes:
            return LiveTrial(dice, processes, hosts, seed, log).play(flags)
    if seed % 5 == 4:
        with Processes(folder) as processes:
            return _under_mpi(dice, Cluster(processes, 3, 200, seed=seed), flags, log)
    size = dice.choice([3, 4])
    with namespaces.Hosts(size + 1) as hosts, Processes(folder) as processes:
        return _over_zeromq(dice, Cluster(processes, size, 400, hosts, seed), hosts, flags, log)


def _under_mpi(dice, cluster, flags, log):
    processes, mpi, sources = cluster.processes, Mpi.find("mpich"), [f"s{number}.csv" for number in cluster.parts]
    flags = [*flags, "--alpha", ALPHA, "--resume"]
    operator = Operator(dice, processes, flags, log)
    for _ in range(dice.choice([1, 2])):
        job = processes.start_sources(sources, *flags, "--pace", 100, mpi=mpi)
        _wait_for_a_moment(dice, cluster, job)
        operator.perhaps_command()
        log.append("kill a rank")
        with contextlib.suppress(psutil.Error, IndexError):  # the job may have finished
            dice.choice([member for member in job.family() if "python" in member.name()]).kill()
        job.end(limit=20)
        wait_for(lambda job=job: not job.family(), limit=10)
    estimate = processes.run_sources(sources, *flags, mpi=mpi)
    assert_is_lasso(estimate, operator.rows_left(estimate, cluster.parts.values()), ALPHA)
    return "resumed"


def _over_zeromq(dice, cluster, hosts, flags, log):
    flags, cuts = [*flags, "--start-timeout", 20, dice.choice(["--relay", "--relay", "--no-relay"])], set()
    flags += dice.choice([[], ["--keep-lost"]])
    operator = Operator(dice, cluster.processes, flags, log)
    cluster.start(*flags)
    _wait_for_a_moment(dice, cluster, cluster.coordinator)
    for _ in range(dice.randint(1, 3)):
        _inflict(dice, cluster, hosts, cuts, log)
        operator.perhaps_command()
        time.sleep(dice.uniform(0, 1))

    outcome, status = "went on", cluster.coordinator.end(limit=60).status
    if status not in (0, 3) or operator.is_waiting:
        assert status in (0, 1, 3, -signal.SIGKILL), cluster.coordinator.err
        assert_ended_by_a_fault(cluster.coordinator.end())
        for sensor in cluster.sensors.values():
            sensor.kill_family()
        for link in cuts:
            hosts.mend(*link)
        for host in cluster.parts:
            hosts.remove_firewall(host)
        cluster.start(*flags, "--resume", "--timeout", 10, pace=10**6)
        outcome, status = "resumed", cluster.coordinator.end(0, limit=60).status

    estimate = cluster.processes.estimate()
    lost = cluster.lost(estimate)
    assert status == (3 if lost else 0)
    assert_is_lasso(estimate, operator.rows_left(estimate, cluster.parts.values()), ALPHA)
    for sensor in cluster.sensors.values():  # none may hang, whatever became of it
        sensor.signal(signal.SIGCONT)
        sensor.end(limit=40)
    return f"{outcome} without some" if lost else outcome


def _wait_for_a_moment(dice, cluster, leader):
    """Usually while they learn, and now and then while they are still starting."""
    if dice.random() < 0.85:
        instant = dice.randint(1, 150)
        cluster.processes.wait_for_estimate(lambda e: e["instants"] >= instant or leader.popen.poll() is not None)
    time.sleep(dice.uniform(0, 1))


def _inflict(dice, cluster, hosts, cuts, log):
    fault, victim, recovers = dice.choice(FAULTS), dice.choice(list(cluster.parts)), dice.random() < 0.5
    pause, other = dice.uniform(0, 1.2 * TIMEOUT), dice.choice([k for k in cluster.parts if k != victim])
    log.append(fault)
    process = cluster.coordinator if "coordinator" in fault else cluster.sensors[victim]
    if fault == "firewall":  # it lets established connections be
        hosts.firewall(victim)
    elif "cut" in fault:
        others = [other] if fault == "cut" else {0, *cluster.parts} - {victim}
        links = {tuple(sorted(link)) for link in itertools.product([victim], others)} - cuts
        for link in links:
            hosts.cut(*link)
        time.sleep(pause * recovers)
        for link in links:
            hosts.mend(*link) if recovers else cuts.add(link)
    elif "freeze" in fault:
        process.signal(signal.SIGSTOP)
        if recovers or process is cluster.coordinator:
            time.sleep(pause)
            process.signal(signal.SIGCONT)
    else:
        process.signal(signal.SIGTERM if fault == "terminate" else signal.SIGKILL)
        if recovers and process is not cluster.coordinator:
            process.signal(signal.SIGCONT)
            process.end(limit=20)
            cluster.start_sensor(victim, "--start-timeout", 5)


def _report(seed):
    log = []
    with tempfile.TemporaryDirectory() as folder:
        try:
            return trial(seed, Path(folder), log), log
        except BaseException:  # pytest's failures are not Exceptions
            said = "\n".join(f"{path.name}: {path.read_text()[-1500:]}" for path in sorted(Path(folder).glob(".*.err")))
            print(f"seed {seed} FAILED after {log}\n{traceback.format_exc()}\n{said}", flush=True)
            return "FAILED", log


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    seeds, outcomes, faults = range(arguments.first_seed, arguments.first_seed + arguments.trials), Counter(), Counter()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for seed, (outcome, log) in zip(seeds, pool.map(_report, seeds), strict=True):
            print(f"seed {seed}: {', '.join(log)}: {outcome}", flush=True)
            outcomes[outcome] += 1
            faults.update(log)
    print(f"outcomes: {dict(outcomes)}\nfaults: {dict(faults)}")
    return int("FAILED" in outcomes)


if __name__ == "__main__":
    raise SystemExit(main())
