from tests.storage.streams import make_block, make_setup, outage, record

SETUP = make_setup()


def test_verify_passes_listed_gaps_and_names_damaged_rows(cli, tmp_path):
    path = tmp_path / "run.h5"
    record(path, [make_block(SETUP, 0, 6000, outage(SETUP, 5, 9))])
    assert cli("verify", "run.h5").stdout == "run.h5 is intact: 6000 rows; gaps: 1\n"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    assert cli("verify", "run.h5", status=1).stdout == "run.h5: rows 2000 to 3999: /samples is damaged\n"
