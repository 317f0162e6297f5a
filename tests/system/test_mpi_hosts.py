"""MPI jobs across three hosts, with the hostfiles in launch/ and with both MPIs."""

import pytest
from cluster import ALPHA, distinct_parts
from processes import assert_is_lasso, wait_for

pytestmark = pytest.mark.slow

PARTS = distinct_parts(2, 400)


def one_rank_a_node(nodes, mpi):
    hostfile = nodes.folder / "hostfile"
    line = "node{} slots=1\n" if mpi.is_open_mpi else "node{}:1\n"
    hostfile.write_text("".join(map(line.format, (1, 2, 3))))
    return nodes.launcher(mpi, hostfile)


def test_the_shipped_hostfile(processes, nodes, each_mpi):
    parts = distinct_parts(9, 30)
    estimate = processes.run_sources(processes.write_sources(parts), "--alpha", ALPHA, mpi=nodes.launcher(each_mpi))
    assert [sensor["host"] for sensor in estimate["sensors"]] == ["node1"] * 4 + ["node2"] * 4 + ["node3"]
    assert_is_lasso(estimate, parts, ALPHA)


def test_private_disks(processes, nodes, mpi):
    (processes.folder / "data").mkdir()
    processes.write_sources(PARTS)
    for host in (1, 2, 3):
        (disk := processes.folder / f"disk{host}").mkdir()
        nodes.mount(host, disk, processes.folder / "data")
    launcher = one_rank_a_node(nodes, mpi)
    for disk in ("disk2", "disk3"):
        (processes.folder / disk / "s1.csv").hardlink_to(processes.folder / "s1.csv")

    def run(*sources):
        return processes.start("run", *sources, "--alpha", ALPHA, mpi=launcher, ranks=3).end()

    ended = run("data/s1.csv", "data/s2.csv").refused("rank 2 on node3: data/s2.csv: No such file", "host of its rank")
    assert "did you mean" not in ended.err
    assert "use -n" not in run("data/*.csv").refused("no file matches data/*.csv", "name each source").err
    run("data/s1.csv").refused("use -n 2", "files on other hosts")  # as the shell would expand it on node2
    (processes.folder / "s2.csv").rename(processes.folder / "disk3" / "s2.csv")
    assert run("data/s1.csv", "data/s2.csv").status == 0
    assert_is_lasso(processes.estimate(), PARTS, ALPHA)


def test_a_cut_host_is_named_and_the_job_ends_ready_to_resume(processes, nodes, each_mpi):
    launcher = one_rank_a_node(nodes, each_mpi)
    sources, flags = processes.write_sources(PARTS), ["--alpha", ALPHA, "--checkpoint-every", 0.2]
    job = processes.start_sources(sources, *flags, "--pace", 5, "--timeout", 5, "--abort-after", "10s", mpi=launcher)
    processes.wait_for_estimate(lambda estimate: estimate["checkpoint_instant"], limit=120)
    for other in (0, 1, 2):
        nodes.cut(other, 3)
    job.wait_until_it_says("rank 2 (s2) on node3 for 5 s")
    wait_for(lambda: not nodes.ranks(), 120, lambda: job.err, pause=0.2)  # the one behind the cut too
    if each_mpi.is_open_mpi:  # its launcher goes on waiting for that host
        job.wait_until_it_says("--resume")
        job.kill_family()
    ended = job.end()
    assert ended.status != 0
    assert "--resume" in ended.err
    assert processes.estimate()["state"] == "interrupted"
    for other in (0, 1, 2):
        nodes.mend(other, 3)
    assert_is_lasso(processes.run_sources(sources, *flags, "--resume", mpi=launcher), PARTS, ALPHA)
