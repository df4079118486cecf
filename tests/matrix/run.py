"""Runs cells of the matrix in a child process, so that an abort or a hang fails one named cell.

`python -m tests.matrix.run "AR(2), gaps" report` runs one by hand. More pairs may follow.
"""

import faulthandler
import json
import os
import subprocess
import sys
import traceback
import warnings
from pathlib import Path

import jaxinfluence as ji
from jaxinfluence.diagnostics.outliers import judgement
from jaxinfluence.diagnostics.verdict import calibration
from tests.matrix.calls import CALLS
from tests.matrix.fits import KINDS

CELL_SECONDS = 900


def outcomes(cells):
    """Each cell's outcome and message. A child that dies is replaced, so later cells still run."""
    found = []
    while waiting := cells[len(found) :]:
        done = subprocess.run(
            [sys.executable, "-m", "tests.matrix.run", *(str(x) for cell in waiting for x in cell)],
            cwd=Path(__file__).parents[2],
            env={**os.environ, "PYTHONUTF8": "1"},
            capture_output=True,
            encoding="utf-8",
        )
        found += map(json.loads, done.stdout.splitlines())
        if done.returncode:
            found = found[: len(cells) - 1]  # an abort on the way out is the last cell's
            found.append(["failed", f"Exit status {done.returncode}.\n{done.stderr[-3000:]}"])
    return found


def _attempt(kind, call):
    try:
        CALLS[call](kind)
    except ji.InputError as error:
        return "refused", str(error)
    except Exception:
        return "failed", traceback.format_exc(-6)
    return "works", ""


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    warnings.filterwarnings("ignore", "The sandwich is singular")  # the data have only 6 clusters
    # No identity depends on the number of draws, so a close verdict does not get more of them.
    calibration._MOST = calibration._MOST_IF_LARGE = calibration._FEWEST
    judgement.DRAWS = judgement.DRAWS[:1]
    kinds = {str(kind): kind for kind in KINDS}
    for name, call in zip(sys.argv[1::2], sys.argv[2::2], strict=True):
        faulthandler.dump_traceback_later(CELL_SECONDS, exit=True)
        print(json.dumps(_attempt(kinds[name], call)), flush=True)
