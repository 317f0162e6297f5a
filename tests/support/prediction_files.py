"""--predictions in some of the simulated schedules, and the judge of their files.

The choice has a random generator of its own, so a schedule without the flag is what it would be without this file.
"""

import csv
import os
import random
from dataclasses import replace

import numpy as np
from judges import WrongRows

from distsparse.nodes.config import Destination

FOLDER = "predictions"


def perhaps_predicting(config, seed):
    """Return the configuration, for one seed in three with --predictions to a folder among the results."""
    if random.Random(f"files {seed}").random() >= 1 / 3:
        return config
    return replace(config, run=replace(config.run, predictions=Destination(os.fsencode(config.out / FOLDER))))


def judge_files(config, parts, record):
    """No row may have two lines, and a sensor that has finished must have one for each. A target identifies its row."""
    for sensor in record.sensors if config.run.predictions else ():
        path, targets = config.out / FOLDER / f"{sensor.name}.csv", parts[sensor.name][1]
        lines = list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []
        rows = [int(np.argmin(np.abs(targets - complex(line["target"])))) for line in lines]
        numbers = [int(line["row"]) for line in lines]
        if len(set(rows)) < len(rows) or len(set(numbers)) < len(numbers):
            raise WrongRows(f"the predictions of {sensor.name} repeat some of the rows {rows} or numbers {numbers}")
        if sensor.status == "finished" and (missing := sorted(set(range(len(targets))) - set(rows))):
            raise WrongRows(f"the rows {missing} of {sensor.name} have no predictions")
