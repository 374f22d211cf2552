import sys
from pathlib import Path

import numpy as np
import pytest

from socfw.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    values = np.random.default_rng(0).exponential(size=50).round(2)
    Path("p.csv").write_text(
        "Date,Price,Volume\n" + "".join(f"{np.datetime64('2020-01-01') + k},{v},7\n" for k, v in enumerate(values))
    )

    def command(line):
        monkeypatch.setattr(sys, "argv", ["socfw", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code or 0, *capsys.readouterr()

    return command
