import io
import json
import sys
from typing import NamedTuple

import pytest

from halfwidth._cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=refuse)

    @property
    def error(self):
        """The one line of a failure."""
        assert self.code != 0 and self.out == ""
        (line,) = self.err.splitlines()
        assert line.startswith("halfwidth: error: ")
        return line


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, in a new folder. Its first argument is split at spaces."""
    monkeypatch.chdir(tmp_path)

    def run(words, *more, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        code = main([*words.split(), *map(str, more)])
        return Outcome(code, *capsys.readouterr())

    return run
