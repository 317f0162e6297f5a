"""formats/1-predictions is what format 1 wrote under --tune and --horizon: never remake it."""

import json
import shutil

import numpy as np
import pytest
from processes import ROOT

from distsparse.base.files import NewerFormatError
from distsparse.report.predictions.files import Files, RunFacts
from distsparse.report.predictions.lines import Lines, value_names

SAMPLE = ROOT / "tests" / "formats" / "1-predictions"
NOTE = json.loads((SAMPLE / ".north.json").read_text())
RUN = RunFacts(NOTE["run"], value_names(True, True), False, has_stamps=True, has_means=False)


def test_the_run_goes_on_in_its_file(tmp_path):
    """It has the hourly rows 2 to 12."""
    files, rows = Files(shutil.copytree(SAMPLE, tmp_path / "out"), RUN, pytest.fail), np.arange(10, 14)
    stamps = (np.datetime64("2025-03-13", "us") + (rows - 1) * np.timedelta64(1, "h")).astype(np.int64)
    files.add("north", Lines(rows, stamps, np.tile([1.5, np.nan, np.nan, 1, 2, 3], (4, 1))))
    files.sync()
    new = b"13,2025-03-13T12:00:00Z,1.5,,,1.0,2.0,3.0\n"
    assert (tmp_path / "out" / "north.csv").read_bytes() == (SAMPLE / "north.csv").read_bytes() + new


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / ".north.json").write_text(json.dumps({**NOTE, "format": 2}))
    with pytest.raises(NewerFormatError, match="upgrade"):
        Files(tmp_path, RUN, pytest.fail).open("north")
