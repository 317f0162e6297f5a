"""The cache of machine code. A test that compiles does so in a process of its own, with a small kernel in a file."""

import os
import shutil
import stat
import sys

import pytest

from distsparse.base.errors import COMPILING
from distsparse.jit.cache import CodeCache

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs the owners and modes of POSIX")

KERNEL = """
from distsparse.jit.kernels import kernel

FACTOR = 2

@kernel
def scaled(value):
    return FACTOR * value
"""
MAIN = """
import sys
import numpy as np
from distsparse.base.errors import CompileError
from distsparse.jit.compiler import call_before_compiling, compiled
from helper import scaled

def entry(values):
    values[0] = scaled(values[0])

call_before_compiling(lambda: print("compiling"))
for dtype in sys.argv[1:]:
    values = np.full(1, 21, dtype)
    try:
        compiled(entry, (values,), dtype)(values)
    except CompileError as error:
        print(error)
    print(values[0])
print("with Numba" if "numba" in sys.modules else "without Numba")
"""


@pytest.fixture
def start(processes):
    (processes.folder / "first").mkdir()
    (processes.folder / "first" / "helper.py").write_text(KERNEL)
    (processes.folder / "first" / "main.py").write_text(MAIN)

    def start(*dtypes, folder="first", cache=processes.folder):
        script = f"python -B {folder}/main.py {' '.join(dtypes or ['int64'])}"
        return processes.start_shell(f"NUMBA_CACHE_DIR={cache} {script}")

    return start


def lines_of(process):
    return process.end(0).out.splitlines()


def test_code_is_kept_by_content_and_loaded_without_numba(processes, start):
    assert lines_of(start()) == ["compiling", "42", "with Numba"]
    helper = shutil.copytree(processes.folder / "first", processes.folder / "second") / "helper.py"
    helper.write_text(f"# A comment changes nothing.\n{KERNEL}")
    os.utime(helper, (0, 0))
    assert lines_of(start(folder="second")) == ["42", "without Numba"]

    for old, new, result in (("= 2", "= 3", "63"), ("FACTOR * value", "FACTOR + value", "23")):
        helper.write_text(KERNEL.replace(old, new))
        assert lines_of(start(folder="second"))[:2] == ["compiling", result]


def test_damaged_code_is_compiled_again(processes, start):
    lines_of(start())
    (path,) = processes.folder.glob("distsparse/*.code")
    path.write_bytes(path.read_bytes()[:-1])
    assert lines_of(start())[:2] == ["compiling", "42"]


def test_processes_that_start_together_compile_each_version_once(start):
    orders = [("int64", "float64"), ("float64", "int64")] * 2
    outputs = [lines_of(process) for process in [start(*order) for order in orders]]
    assert sum(lines.count("compiling") for lines in outputs) == 2
    for order, lines in zip(orders, outputs, strict=True):
        assert [line for line in lines if line[0] == "4"] == [{"int64": "42", "float64": "42.0"}[k] for k in order]


def test_a_cache_that_cannot_be_written_only_costs_time(start):
    assert lines_of(start(cache="first/main.py"))[:2] == ["compiling", "42"]


def test_another_version_of_numba_does_not_get_the_code(processes, start):
    lines_of(start())
    other = processes.folder / "first" / "numba"  # The script's folder comes first on the path.
    other.mkdir()
    (other / "_version.py").write_text("version = '0.1'")
    (other / "__init__.py").write_text("raise ImportError('the other Numba was asked')")
    assert lines_of(start())[1] == "cannot compile entry for this machine: ImportError: the other Numba was asked"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Return the cache's folder, in which the symbol "one" has code."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    umask = os.umask(0)
    try:
        CodeCache().write("one", b"code")
    finally:
        os.umask(umask)
    assert CodeCache().read("one") == b"code"
    return tmp_path / "distsparse"


@posix_only
def test_the_cache_is_private_whatever_the_umask_or_an_earlier_release_allowed(folder):
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, folder / "one.code")] == [0o700, 0o600]
    folder.chmod(0o777)
    assert CodeCache().notice() == COMPILING
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@posix_only
@pytest.mark.parametrize("fault", ["group", "others", "owner", "link", "pipe", "renamed"])
def test_a_file_that_another_user_could_have_written_is_passed_over_and_replaced(folder, fault):
    path, cache = folder / "one.code", CodeCache()
    if fault in ("group", "others"):
        path.chmod(0o620 if fault == "group" else 0o602)
    elif fault == "owner":
        if os.geteuid() != 0:
            pytest.skip("only root can give a file away")
        os.chown(path, 65534, -1)
    elif fault == "link":
        path.symlink_to(path.rename(folder.parent / "elsewhere"))
    elif fault == "pipe":
        path.unlink()
        os.mkfifo(path, 0o600)
    else:
        cache.write("two", b"other code")
        (folder / "two.code").replace(path)
    assert cache.read("one") is None
    cache.write("one", b"new code")
    assert cache.read("one") == b"new code"


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root can give a folder away")
def test_users_who_share_a_cache_folder_each_get_their_own_in_it(folder):
    os.chown(folder, 65534, -1)
    assert CodeCache().read("one") is None
    CodeCache().write("one", b"new code")
    assert CodeCache().read("one") == b"new code"
    os.chown(folder.with_name("distsparse-0"), 65534, -1)
    assert CodeCache().read("one") is None
    assert f"another user can write to {folder}" in CodeCache().notice()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems find the cache in other ways")
def test_a_user_without_a_home_folder_is_told_the_cause_and_a_cure_that_works(tmp_path, monkeypatch):
    def no_such_user(_):
        raise KeyError

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pwd.getpwuid", no_such_user)
    for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    cache = CodeCache()
    with cache.lock("one"):
        cache.write("one", b"code")
    assert (cache.read("one"), list(tmp_path.iterdir())) == (None, [])
    assert "(this user has no home folder); set NUMBA_CACHE_DIR" in cache.notice()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert CodeCache().notice() == COMPILING
