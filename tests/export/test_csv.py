import csv

import numpy as np

from tests.export.recordings import FINEST, eventful, exported, simple


def table(path, delimiter=","):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


def test_csv_is_within_half_a_count_with_empty_cells_in_gaps(tmp_path):
    volts = eventful(tmp_path / "a.h5")
    header, *lines = table(exported(tmp_path / "a.h5", ".csv"))
    assert header == ["time (s)", "A (uV)", "B (uV)", "C (uV)", "D (uV)", "annotations"]
    values = np.array([[float(cell or "nan") for cell in line[:-1]] for line in lines])
    assert np.array_equal(values[:, 0], np.arange(3000) / 500)
    np.testing.assert_allclose(values[:, 1:] * 1e-6 / FINEST, volts / FINEST, rtol=0, atol=0.1)
    assert lines[500][3:5] == ["", ""]
    assert {row: line[-1] for row, line in enumerate(lines) if line[-1]} == {
        0: "start 2026-03-01T15:04:05.247000+01:00 | EMULATED data, not measured by a chip"
        " | BAD_clipped (0.004 s)",
        250: "eyes closed",
        500: "BAD_gap chip absent (0.2 s)",
        1500: "BAD_gap overflow (1 s)",
        2500: "BAD_gain_change (0.01 s)",
        2750: "trigger 0",
    }


def test_no_label_becomes_a_formula(tmp_path):
    texts = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", 'a;=1,"b"', "\t=1", "nan\n=1", "Übung"]
    path = exported(simple(tmp_path / "a.h5", texts, rows=20, events=enumerate(texts, 1)), ".csv")
    header, *lines = table(path)
    expected = ["'=1+1", "'+1", "'-1", "'@SUM(A1)", "' =1", 'a;\'=1,"b"', r"\t=1", r"nan\n=1", "Übung"]
    assert header[1:-1] == [f"{text} (uV)" for text in expected]
    assert [line[-1] for line in lines[1:10]] == expected
    assert not any(cell.startswith("=") for line in table(path, ";") for cell in line)
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
