import shutil

from biosoc_host.storage.writer import RecordingWriter
from tests.storage.streams import START, commit_every_block, make_block, make_setup

SETUP = make_setup()


def test_recover_refuses_a_live_file_and_mends_an_abandoned_one(cli, tmp_path, monkeypatch):
    commit_every_block(monkeypatch)
    with RecordingWriter(tmp_path / "live.h5", SETUP, START) as writer:
        writer.write(make_block(SETUP, 0, 500))
        assert "still being written" in cli("recover", "live.h5", status=2).stderr
        shutil.copy("live.h5", "run.h5")
    assert "run biosoc recover" in cli("info", "run.h5").stdout
    assert "run biosoc recover" in cli("verify", "run.h5").stderr
    assert cli("recover", "run.h5").stdout == "run.h5 is recovered: 500 rows, 0.5 s\n"
    assert "left as it is" in cli("recover", "run.h5").stdout
