import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.signal

from biosoc_host.export.formats import WRITERS, export
from biosoc_host.reading.recording import open_recording
from tests.export.recordings import READERS, eventful, open_with_edfio, read_with_edfio, select, simple


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # wfdb's use of pandas
def test_a_15_lead_ecg_goes_through_two_chips_and_out_to_bdf(cli, data):
    import wfdb

    source = wfdb.rdrecord(str(data / "s0010_re"), sampto=10_000).p_signal * 1e-3
    device = f"emu:chips=2,pace=free,signal={data / 's0010_re.hea'}"
    cli("record", "ecg.h5", "-d", device, "--rate", 1000, "--duration", "10s")
    cli("export", "ecg.h5", "ecg.bdf", "--channels", "0-14")
    band = scipy.signal.butter(4, (1, 40), "bandpass", fs=1000, output="sos")
    expected = scipy.signal.sosfiltfilt(band, source, axis=0)[1000:-1000]
    for read in READERS:
        leads = scipy.signal.sosfiltfilt(band, read(Path("ecg.bdf")).volts, axis=0)
        undelayed = (leads[1001:-999] + leads[1002:-998]) / 2
        assert ((undelayed - expected).std(axis=0) / expected.std(axis=0)).max() < 0.03


def test_export_takes_channels_a_span_and_filters_and_leaves_the_recording_alone(cli):
    eventful("a.h5")
    before = Path("a.h5").read_bytes()
    choices = ["--channels", "d,0-1", "--start", "2s", "--stop", "0:05", "--mains", 50, "--resample", "0.1k"]
    result = cli("export", "a.h5", "a.bdf", *choices)
    content = read_with_edfio(Path("a.bdf"))
    assert (content.labels, content.volts.shape) == (["D", "A", "B"], (300, 3))
    assert content.annotations == [(1, 1, "BAD_gap overflow")]
    assert "a.bdf: 3 channels, 3 s at 100 Hz, 0 events, emulated" in result.stdout
    assert "missing or uncertain in 1 place" in result.stderr
    assert Path("a.h5").read_bytes() == before


def test_a_label_may_be_a_number_or_hold_a_comma(cli):
    simple("a.h5", ["1", "0", "x,y"])
    cli("export", "a.h5", "a.bdf", "--channels", "x,y", "--channels", "0")
    assert read_with_edfio(Path("a.bdf")).labels == ["x,y", "0"]


def test_flags_override_the_metadata_file_which_overrides_the_recording(cli):
    simple("a.h5", metadata={"subject": {"id": "old", "sex": "M", "name": "Kept"}})
    Path("s.toml").write_text(
        "rate = 250\n[metadata.subject]\nid = S02\nsex = 'F'\nbirthdate = 1990-12-31\n", "utf-16"
    )
    cli("export", "a.h5", "a.edf", "--metadata", "s.toml", "--subject", "subject_id=S03")
    assert open_with_edfio(Path("a.edf")).local_patient_identification == "S03 F 31-DEC-1990 Kept"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("export a.h5 a.mat", ".bdf, .edf, .nwb or .csv"),
        ("plot a.h5 a.jpg", ".png, .svg or .pdf"),
        ("export a.h5 old.csv", "--force"),
        ("export a.h5 link.csv --force", "a recording in use"),
        ("export old.csv b.bdf", "old.csv"),
        ("export a.h5 b.bdf --channels 0-2", "choose from 0 to 1"),
        ("export a.h5 b.bdf --channels c", "no channel 'c'"),
        ("export a.h5 b.bdf --subject sx=F", "did you mean 'sex'"),
        ("export a.h5 b.bdf --subject sex=yes", "F, M, O or U"),
        ("export a.h5 b.nwb --subject birthdate=01/02/1990", "like 1990-12-31"),
        ("export a.h5 b.nwb --subject age=old", "like 34"),
    ],
)
def test_wrong_input_gets_a_sentence_and_no_file(cli, arguments, message):
    os.link(simple("a.h5"), "link.csv")
    Path("old.csv").write_text("precious")
    assert message in cli(*arguments.split(), status=2).stderr
    assert sorted(path.name for path in Path().iterdir()) == ["a.h5", "link.csv", "old.csv"]
    assert Path("old.csv").read_text() == "precious"


@pytest.mark.parametrize("suffix", WRITERS)
def test_an_interrupted_export_leaves_no_half_file_and_the_old_one_whole(tmp_path, suffix):
    def interrupt(done):
        if done > 0.5:
            raise KeyboardInterrupt

    old = tmp_path / f"old{suffix}"
    old.write_text("precious")
    with open_recording(simple(tmp_path / "a.h5")) as recording, pytest.raises(KeyboardInterrupt):
        export(select(recording), old, overwrite=True, progress=interrupt)
    assert sorted(tmp_path.iterdir()) == [tmp_path / "a.h5", old]
    assert old.read_text() == "precious"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_error_inside_hdf5_gets_a_sentence_and_no_file(tmp_path):
    simple(tmp_path / "a.h5", rows=300_000)
    limited = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))"
    command = [
        sys.executable,
        "-Bc",
        f"{limited}; from biosoc_host.cli import main; main()",
        "export",
        "a.h5",
        "a.nwb",
    ]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr.splitlines()[1:]) == (
        1,
        ["error: cannot write a.nwb: file too large; make room, or choose another place"],
    )
    assert list(tmp_path.iterdir()) == [tmp_path / "a.h5"]


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")])
def test_plot_writes_the_format_of_the_name_whatever_the_labels(cli, name, start):
    simple("a.h5", [r"$\frac$", "_試験"], events=[(3, "$x^$ <b>")])
    cli("plot", "a.h5", name)
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize("span", [("--start", 3, "--stop", 4), ("--stop", "2ms")])
def test_a_span_with_next_to_nothing_can_be_plotted(cli, span):
    eventful("a.h5")
    cli("plot", "a.h5", "a.svg", *span)
    assert "no spectrum" in Path("a.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "module", "extra"),
    [("export a.h5 a.nwb", "pynwb", "nwb"), ("plot a.h5 a.png", "matplotlib", "plot")],
)
def test_a_missing_library_gets_its_install_command(cli, monkeypatch, arguments, module, extra):
    simple("a.h5")
    monkeypatch.setitem(sys.modules, module, None)
    assert re.search(rf"needs {module}.*pip install .*\[{extra}\]", cli(*arguments.split(), status=1).stderr)
    assert list(Path().iterdir()) == [Path("a.h5")]
