"""The manual's code and commands run as written and print what it shows, and its links lead somewhere."""

import re
import runpy
import sys

import click
import msgspec
import pytest
from cases import slow_case
from processes import ROOT, Mpi, free_port

from distsparse.cli.main import distsparse
from distsparse.cli.options import flag
from distsparse.report.record import Manifest, RunRecord, SensorRecord, SolvedRecord, TunedRecord
from distsparse.solvers.archive import ArchiveHeader

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block's language and code, and its output if a text block follows with only blank lines between.
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```$(?:\n+```text\n(.*?)^```$)?", re.MULTILINE | re.DOTALL)
NEXT_BLOCK = "-- the next block --"


def matches(shown, printed):
    """In ``shown``, three dots stand for anything. On a line of their own they may also stand for no line."""
    pieces = re.split(r"^\.\.\.\n|\.\.\.", shown, flags=re.MULTILINE)
    return re.fullmatch(".*".join(map(re.escape, pieces)), printed, re.DOTALL) is not None


def run_blocks(processes, text):
    python = ""
    for language, code, shown in BLOCK.findall(text):
        if language == "sh":
            script = code.replace(":5555", f":{free_port()}")
            # A reader's terminal shows both streams, in the order in which they were written.
            printed = processes.start_shell(f"exec 2>&1\n{script}").end(0).out
            assert "Traceback" not in printed, printed
        else:
            # A block may use the names of earlier ones, so those run again, and their output is cut off.
            python += f"print({NEXT_BLOCK!r})\n{code}"
            launcher = [*Mpi.find("mpich").command, "-n", 3] if "mpi4py" in python else []
            ended = processes.start_command(*launcher, sys.executable, "-W", "error", "-c", python).end(0)
            printed = ended.out.rpartition(f"{NEXT_BLOCK}\n")[2]
        if shown:
            assert matches(shown, printed), f"The output of\n{code}\nis shown as\n{shown}\nbut is\n{printed}"


@pytest.mark.parametrize(
    "page",
    [
        page if page.stem in ("README", "tutorial") else slow_case(page)
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
    ids=lambda page: page.name,
)
def test_its_blocks_run_in_order(processes, page):
    run_blocks(processes, page.read_text())


@pytest.mark.parametrize(("language", "code"), [("sh", "echo gap 12 >&2"), ("python", "print('gap 12')")])
def test_stale_output_is_caught(processes, language, code):
    block = f"```{language}\n{code}\n```\n\n"
    run_blocks(processes, f"{block}{block}```text\ngap 12\n```\n")
    with pytest.raises(AssertionError, match="is shown as"):
        run_blocks(processes, f"{block}```text\ngap 2...\n```\n")


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        ("x1 0.51...\ndone\n", True),
        ("...\nx1 0.519\n...\ndone\n...\n", True),
        ("...\ndone\n", True),
        ("x1 0.52...\ndone\n", False),
        ("x1 0.5.9\ndone\n", False),
        ("x1 0.519\n", False),
        ("done\n", False),
        ("...\ndone\n...\nx1 0.519\n...\n", False),
    ],
)
def test_only_three_dots_stand_for_anything(shown, expected):
    assert matches(shown, "x1 0.519\ndone\n") == expected


def test_all_output_in_the_tutorial_is_checked():
    text = (ROOT / "docs" / "tutorial.md").read_text()
    assert sum(bool(shown) for _, _, shown in BLOCK.findall(text)) == text.count("```text") > 0


@pytest.fixture
def flags_page():
    return runpy.run_path(str(ROOT / "docs" / "make_flags.py"))["page"]


def test_the_list_of_flags_is_current(flags_page):
    written = (ROOT / "docs" / "flags.md").read_text()
    assert written == flags_page(distsparse), "remake it: python docs/make_flags.py > docs/flags.md"


def test_the_list_of_flags_follows_the_commands(flags_page):
    program = click.Group("program")
    shared = flag("--side LEFT|RIGHT", "Which one.", heading="Shape", default="left")
    secret = flag("--secret", "Not for users.", is_flag=True, hidden=True)
    for name in ("cut", "fold"):
        own = flag("--size N", f"[default: enough to {name}]")
        program.command(name)(shared(secret(own(lambda: None))))
    page = flags_page(program)
    cut, fold = page.partition("## `cut`")[2].split("## `fold`")
    assert "| `--side LEFT\\|RIGHT` | `left` | Which one. |\n| `--size N` | enough to cut |  |" in cut
    assert "Like `cut`, it takes `--side`.\n" in fold
    assert fold.endswith("| --- |\n| `--size N` | enough to fold |  |\n")
    assert "secret" not in page


@pytest.mark.parametrize("kind", [RunRecord, SensorRecord, Manifest, TunedRecord, SolvedRecord, ArchiveHeader])
def test_the_formats_page_names_each_stored_field(kind):
    page = (ROOT / "docs" / "formats.md").read_text()
    names = {field.encode_name.removesuffix("_imag") for field in msgspec.structs.fields(kind)}
    assert {name for name in names if f"`{name}`" not in page} == set()


def test_pages_can_be_followed_in_one_folder():
    scripts = (code for page in PAGES for language, code, _ in BLOCK.findall(page.read_text()) if language == "sh")
    folders = [name for code in scripts for name in set(re.findall(r"--out ([\w-]+)\s", code))]
    assert len(folders) > 10
    assert sorted({*folders} - {"results", "demo"}) == sorted(folders)  # launch/demo writes to those two


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_its_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
