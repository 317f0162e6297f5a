"""What differs on other systems, as far as Linux can stand in for them."""

import contextlib
import errno
import os
import stat
from pathlib import Path

import pytest
from cluster import ALPHA, distinct_parts
from processes import ROOT, assert_is_lasso

from distsparse.base import files, machine
from distsparse.base.errors import InputError, WriteError
from distsparse.jit import threads
from distsparse.report.folder import Folder
from distsparse.sources.live.journal import Journal

GIB = 2**30


def test_a_run_without_the_calls_that_windows_lacks(processes, launcher):
    (processes.folder / "sitecustomize.py").write_text("import os\ndel os.pread, os.sched_yield\n")
    parts = distinct_parts(2, 2000)
    environment = {"PYTHONPATH": str(processes.folder)}
    processes.start_sources(
        processes.write_sources(parts), "--alpha", ALPHA, mpi=launcher, environment=environment
    ).end(0)
    assert_is_lasso(processes.estimate(), parts, ALPHA)


@pytest.mark.parametrize(("patience", "kept"), [(60, b"new"), (0, b"old")])
def test_replacing_a_file_waits_for_its_reader_where_it_has_to(tmp_path, monkeypatch, patience, kept):
    refusals, replace = [PermissionError(13, "Access is denied")] * 3, Path.replace

    def refuse_at_first(draft, path):
        if refusals:
            raise refusals.pop()
        replace(draft, path)

    (path := tmp_path / "estimate.json").write_bytes(b"old")
    monkeypatch.setattr(files, "_READER_SECONDS", patience)
    monkeypatch.setattr(Path, "replace", refuse_at_first)
    failure = ""
    try:
        with files.replacing(path) as stream:
            stream.write(b"new")
    except WriteError as error:
        failure = str(error)
    assert ("Access is denied" in failure) == (kept == b"old")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [kept]


def test_a_checkpoints_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    from distsparse import OnlineLasso

    path, synced = tmp_path / "model.npz", []
    model = OnlineLasso(0.1).fit([[0.0, 1], [1, 0], [1, 1]], [1.0, 2, 3])
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, path.exists())))
    model.save(path)
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_a_blas_that_cannot_be_asked_is_not_taken_for_openblas(monkeypatch):
    monkeypatch.setattr(threads, "_libraries", list)  # as with Accelerate
    assert not threads.has_small_matrix_kernels.__wrapped__()


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/slurm/job_7/step_0/task_1", {"slurm/job_7/memory.max": 2 * GIB, "slurm/job_7/step_0/memory.max": "max"}),
        ("5:cpu:/a\n4:memory:/slurm/job_7/step_0\n0::/", {"memory/slurm/job_7/memory.limit_in_bytes": 2 * GIB}),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 2 * GIB}),
        ("0::/", {"memory.max": 2 * GIB}),
    ],
    ids=["job, version 2", "job, version 1", "container, version 1", "container, version 2"],
)
def test_the_memory_limit_of_any_enclosing_control_group_counts(tmp_path, groups, limits):
    others = {"slurm/job_8/memory.max": GIB, "memory/a/memory.limit_in_bytes": GIB}
    contents = {f"sys/fs/cgroup/{name}": limit for name, limit in (limits | others).items()}
    for name, content in {"proc/self/cgroup": groups, **contents}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert list(machine.cgroup_limits(tmp_path)) == [2 * GIB]


@pytest.mark.parametrize(
    ("failure", "calls"), [(0, ["full"] * 2), (errno.ENOTSUP, ["full", "fsync"] * 2), (errno.EIO, ["full"])]
)
def test_on_macos_a_sync_reaches_beyond_the_drives_cache(tmp_path, monkeypatch, failure, calls):
    made = []

    def control(_, command):
        made.append({51: "full"}[command])
        if failure:
            raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr("fcntl.F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr("fcntl.fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: made.append("fsync"))
    with contextlib.suppress(WriteError), files.replacing(tmp_path / "file", durable=True) as stream:
        stream.write(b"new")
    assert (made, (tmp_path / "file").exists()) == (calls, failure != errno.EIO)


def test_the_name_of_each_new_folder_above_a_journal_is_synced(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(files, "_sync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    Journal(tmp_path / "a" / "b" / "s.1.run.id.journal", limit=4000).close()
    assert synced >= {folder.stat().st_ino for folder in (tmp_path, tmp_path / "a", tmp_path / "a" / "b")}


def test_two_nfs_clients_cannot_share_a_folder(tmp_path, monkeypatch):
    """An NFS client keeps a folder's lock to itself, and locks a file only if that is open for writing."""
    fcntl = pytest.importorskip("fcntl")
    flock = fcntl.flock

    def as_on_nfs(descriptor, operation):
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
                raise OSError(errno.EBADF, "Bad file descriptor")
            flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", as_on_nfs)
    first, at_the_same_time, later = folders = [Folder(tmp_path) for _ in range(3)]
    for folder in (first, at_the_same_time):
        folder.claim(resume=True, overwrite=False)
    assert list(tmp_path.iterdir()) == []
    first.clear("run", overwrite=True)
    with pytest.raises(InputError, match="another run is writing"):
        at_the_same_time.clear("other", overwrite=True)
    with pytest.raises(InputError, match="another run is writing"):
        later.claim(resume=True, overwrite=False)
    first.release()
    later.claim(resume=True, overwrite=False)
    for folder in folders:
        folder.release()


@pytest.mark.parametrize("cpus", ["", "4"])
def test_the_slurm_script_passes_the_jobs_cpus_on_to_srun(processes, cpus):
    (srun := processes.folder / "srun").write_text('#!/bin/sh\necho "$@"\n')
    srun.chmod(0o755)
    job = f"PATH=$PWD:$PATH SLURM_MPI_TYPE=pmi2 SLURM_CPUS_PER_TASK={cpus}"
    printed = processes.start_shell(f"{job} bash {ROOT}/launch/slurm.sbatch a.csv").end(0).out
    assert f"--cpus-per-task={cpus or 1}" in printed.partition(" distsparse run ")[0].split()
