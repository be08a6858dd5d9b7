import json

import pytest

from itokit.cli.main import main


@pytest.fixture
def itokit(capsys, tmp_path, monkeypatch, root):
    """Run a command in an empty folder, where @name is a model of examples/models and @log a Duffing log."""
    monkeypatch.chdir(tmp_path)

    def expand(word):
        if word == "@log":
            return str(root / "data" / "duffing_simulated.csv")
        return str(root / "examples" / "models" / f"{word[1:]}.toml") if word.startswith("@") else word

    def run(line, code=0):
        try:
            result = main([expand(word) for word in line.split()])
        except SystemExit as exit:
            result = exit.code
        out, err = capsys.readouterr()
        assert result == code, err
        if code:
            assert not out and err.count("\n") == 1
            return err
        return json.loads(out) if "--json" in line else out + err

    return run
