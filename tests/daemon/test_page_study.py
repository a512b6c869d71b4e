"""Whole sessions in a real browser, by clicks and keys alone."""

import edfio
import mne
import numpy as np
import pytest
from playwright.sync_api import expect

from tests.daemon import browsing
from tests.daemon.browsing import confirm, go_to, next_drawn, picture
from tools.daemons import until

browser, page = browsing.browser, browsing.page
pytestmark = pytest.mark.slow

LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"]


def write_edf(path, microvolts, rate, annotations=()):
    """`microvolts` is (channels, rows)."""
    signals = [
        edfio.EdfSignal(values, rate, label=f"E{index}", physical_dimension="uV")
        for index, values in enumerate(microvolts)
    ]
    notes = [edfio.EdfAnnotation(onset, None, text) for onset, text in annotations]
    edfio.Edf(signals, annotations=notes).write(path)
    return path


def wait_for_more_rows(daemon, rows):
    row = daemon.client.status()["row"]
    until(lambda: daemon.client.status()["row"] > row + rows)


def run_study(daemon, page, labels, loose, folder):
    """Two subjects on 64 electrodes with these `labels`, of which one is `loose`."""
    page.goto(daemon.client.url)
    go_to(page, "Set up")
    expect(page.locator("#chips .row")).to_have_count(70)
    page.get_by_label("Preset").select_option("eeg")
    page.get_by_role("button", name="Use preset").click()
    assert "kind ecg eeg" in confirm(page)
    page.get_by_label("Labels in order").fill(" ".join(labels))
    page.keyboard.press("Enter")
    page.keyboard.press("Enter")
    assert "in use yes no chip6_ch4" in confirm(page)

    go_to(page, "Contact")
    expect(page.locator("#head .electrode")).to_have_count(64)
    expect(page.locator("#verdict")).to_have_text("1 of 64 channels needs attention")
    expect(page.locator("#advice")).to_contain_text(f"{loose}: noisy")
    page.get_by_role("button", name=f"Re-zero {loose}", exact=True).click()
    expect(page.locator("#contact-notice")).to_contain_text(f"Re-zeroing {loose}")

    go_to(page, "Record")
    expect(page.locator("#live .lanes button")).to_have_count(64)
    page.keyboard.press("p")  # drawing in software would take most of this test's time
    page.get_by_text("Name the number keys").click()
    page.get_by_label("Key 1").fill("eyes closed")
    page.get_by_label("Key 2").fill("eyes open")
    sessions = {"S01": ("12", ["eyes closed", "eyes open"]), "S02": ("21", ["eyes open", "eyes closed"])}
    for subject, (keys, _) in sessions.items():
        page.get_by_label("Subject").fill(subject)
        page.get_by_role("button", name="Start recording").click()
        expect(page.locator("#notice")).to_contain_text(f"Started {subject}")
        for key in keys:
            wait_for_more_rows(daemon, 250)
            page.keyboard.press(key)
            expect(page.locator("#notice")).to_contain_text("Marked")
        wait_for_more_rows(daemon, 250)
        page.get_by_role("button", name="Stop").click()
        expect(page.locator("#state")).to_have_text("Not recording")

    go_to(page, "Review")
    for subject, (_, markers) in sessions.items():
        row = page.locator("#files tr", has=page.get_by_role("cell", name=subject, exact=True))
        expect(row).to_contain_text(f"noisy: {loose}")
        row.get_by_role("button").click()
        expect(page.locator("#stored-events .label", has_text="eyes")).to_have_text(markers)
        until(lambda: picture(page, "#stored .traces"))
        with page.expect_download(timeout=60_000) as download:
            page.get_by_role("button", name="Download BDF").click()
        download.value.save_as(path := folder / download.value.suggested_filename)
        page.get_by_role("button", name="All recordings").click()

        raw = mne.io.read_raw_bdf(path, verbose="error")
        assert (raw.info["subject_info"]["his_id"], raw.ch_names) == (subject, list(labels))
        assert [text for text in raw.annotations.description if "eyes" in text] == markers


def test_a_study_from_labels_to_files_that_mne_reads(start_daemon, page, tmp_path, data):
    signals = edfio.read_edf(data / "S001R02.edf").signals
    labels, eeg = [each.label.strip(".") for each in signals], np.array([each.data for each in signals])
    eeg[labels.index("C4")] += np.random.default_rng(0).normal(0, 200, eeg.shape[1])  # as if it were loose
    daemon = start_daemon("-d", f"emu:chips=7,signal={write_edf(tmp_path / 'eeg.edf', eeg, 160)}")
    run_study(daemon, page, labels, "C4", tmp_path)


def check_heart_rate(daemon, page, labelled_beats):
    """Returns the page's heart rate, and that of the beats labelled at these seconds of the signal."""
    page.goto(daemon.client.url)
    go_to(page, "Set up")
    expect(page.locator("#chips .row").first).to_be_visible()
    page.get_by_label("Standard set").select_option("12-lead")
    page.get_by_role("button", name="Use set").click()
    page.keyboard.press("Enter")
    confirm(page)
    go_to(page, "Record")
    expect(page.locator("#live .lanes .name")).to_have_text(LEADS)
    expect(page.locator("#live").get_by_label("Montage")).to_have_value("12-lead")
    expect(page.locator("#heart-text")).to_have_text("beats a minute, from II")
    shown = until(lambda: len((drawn := next_drawn(page, "#heart"))["beats"]) > 5 and drawn)
    beats = np.array(shown["beats"]) / 500
    labelled = labelled_beats[(labelled_beats > beats[0] - 0.15) & (labelled_beats < beats[-1] + 0.15)]
    np.testing.assert_allclose(beats, labelled, atol=0.05)
    return shown["rate"], 60 / np.diff(labelled).mean()


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # wfdb's use of pandas
def test_twelve_leads_with_the_labelled_heart_rate(start_daemon, page, tmp_path, data):
    """The record has two leads, so the nine electrodes are mixtures of them, with its first as lead II."""
    import wfdb

    name, rows = str(data / "100"), 360 * 120
    record, labels = wfdb.rdrecord(name, sampto=rows), wfdb.rdann(name, "atr", sampto=rows)
    mixtures = [[-0.6, 0], [0.2, 0], [0.4, 0], *([0, share] for share in (-0.5, 0.3, 0.6, 0.9, 1, 0.8))]
    electrodes = mixtures @ record.p_signal.T * 1000
    daemon = start_daemon("-d", f"emu:signal={write_edf(tmp_path / 'ecg.edf', electrodes, 360)}")
    shown, labelled = check_heart_rate(daemon, page, labels.sample[np.array(labels.symbol) != "+"] / 360)
    assert shown == pytest.approx(labelled, abs=1)
    assert int(page.locator("#heart-rate").inner_text()) == pytest.approx(labelled, abs=4)


def test_the_live_average_equals_biosoc_average(start_daemon, page, tmp_path, cli):
    random, onsets = np.random.default_rng(2), np.arange(0.5, 119, 0.4)
    eeg = random.normal(0, 10, (2, 500 * 120))
    for index, onset in enumerate(onsets):
        eeg[:, round(onset * 500) + 25 :][:, :50] += np.hanning(50) * (2000 if index % 4 == 0 else 30)
    path = write_edf(tmp_path / "ep.edf", eeg, 500, [(onset, "tone") for onset in onsets])
    daemon = start_daemon("-d", f"emu:signal={path}", "--preset", "eeg")
    page.goto(daemon.client.url)
    daemon.wait_for("streaming")
    page.get_by_label("Around the event").fill("tone")
    page.get_by_label("ms before").fill("100")
    page.get_by_label("ms after").fill("250")
    page.keyboard.press("Enter")
    until(lambda: next_drawn(page, "#average")["count"])
    page.get_by_label("File name").fill("ep")
    page.get_by_label("Duration").fill("4s")
    page.keyboard.press("Enter")
    expect(page.locator("#file")).to_have_text("ep.h5 (complete)")
    page.reload()
    wait_for_more_rows(daemon, 400)
    live = next_drawn(page, "#average")

    span = ("--before", "100ms", "--after", "250ms")
    said = cli("average", daemon.folder / "ep.h5", "out.csv", "--event", "tone", *span).output
    stored = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(np.c_[live["times"], live["microvolts"]], stored[:, :2], atol=0.01)
    assert live["left_out"]["oversized"] >= 2
    assert said.startswith(f"{live['count']} of ")
    expect(page.locator("#average-figures")).to_contain_text(f"{live['count']} epochs, residual noise")
