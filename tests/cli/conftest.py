import json

import pytest

from pdncg_jax._cli.main import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, and gives its summary or its one line of error."""
    monkeypatch.chdir(tmp_path)

    def call(command, status=0):
        assert main([*command.split(), "--json"]) == status
        out, err = capsys.readouterr()
        assert len(err.splitlines()) == (status != 0)
        return err if status else json.loads(out)

    return call
