"""Runs SciPy's installed tests with the adapters in place of its own functions.

python tests/adapters/scipys_suite.py TestBootstrap
"""

import collections
import json
import os
import sys
import tempfile

import pytest
import scipy.stats

from halfwidth import compat


class Outcomes:
    def __init__(self):
        self.names = collections.defaultdict(list)

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or report.failed:
            self.names[report.outcome].append(report.nodeid.rpartition("::")[2])


if __name__ == "__main__":
    for name in compat.__all__:
        ours, theirs = getattr(compat, name), getattr(scipy.stats, name)
        # SciPy's marks look a function up in its table of array libraries.
        from scipy._lib._array_api import xp_capabilities_table as table

        table[ours] = table[theirs]
        setattr(scipy.stats, name, ours)
    outcomes = Outcomes()
    os.environ["SCIPY_XSLOW"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        file = os.path.join(os.path.dirname(scipy.stats.__file__), "tests", "test_resampling.py")
        options = ["-q", "--tb=line", "-p", "no:cacheprovider", "--disable-warnings"]
        # pytest would find this project's settings above an environment inside the checkout.
        options += ["-c", os.devnull, "--rootdir", folder]
        pytest.main([f"{file}::{sys.argv[1]}", *options, *sys.argv[2:]], [outcomes])
    print(json.dumps({"passed": len(outcomes.names["passed"]), "failed": outcomes.names["failed"]}))
