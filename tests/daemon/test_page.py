"""The page, in a real browser."""

import re

import pytest
from playwright.sync_api import expect

from tests.daemon import browsing
from tests.daemon.browsing import (
    confirm,
    controls_that_tab_misses,
    go_to,
    held_back,
    picture,
    wait_until_traces_move,
)
from tests.daemon.talking import read_ramp
from tools.daemons import until

browser, page = browsing.browser, browsing.page


def test_traces_move_and_a_recording_is_made_and_reviewed_by_keyboard(daemon, page):
    page.goto(daemon.client.url)
    expect(page.get_by_text("Emulated source")).to_be_visible()
    assert daemon.token not in page.url
    wait_until_traces_move(page)

    page.get_by_label("Subject").fill("<b>S01</b>")
    page.get_by_label("File name").fill("../page")
    page.keyboard.press("Enter")
    expect(page.locator("#notice")).to_contain_text("cannot name a recording")
    page.get_by_label("File name").fill("page")
    page.keyboard.press("Enter")
    expect(page.locator("#state")).to_have_text("Recording")
    expect(page.locator("#notice")).to_have_text("Started page.h5.")
    page.keyboard.press("7")
    expect(page.locator("#notice")).to_have_text("Marked “7” in page.h5.")
    page.get_by_label("Marker text").fill("<b>x</b>")
    page.keyboard.press("Enter")
    expect(page.locator("#live-events .label").first).to_have_text("<b>x</b>")
    until(lambda: daemon.client.status()["recording"]["rows"] > 100)

    page.get_by_role("button", name="Stop").press("Enter")
    expect(page.locator("#file")).to_have_text("page.h5 (complete)")
    expect(page.get_by_label("Subject")).to_have_value("")
    file = read_ramp(daemon.folder / "page.h5")
    assert 0 <= file["events"]["7"] <= file["events"]["<b>x</b>"] < file["rows"]

    page.get_by_role("link", name="Review").press("Enter")
    page.get_by_role("button", name="page.h5").press("Enter")
    expect(page.locator("#facts")).to_contain_text("<b>S01</b>")
    for key in "[" * 14 + "cc...":
        page.keyboard.press(key)
    # Three rows of the ramp are three counts of 38 nV.
    expect(page.locator("#cursors dd").last).to_have_text(re.compile(r"3 ms \(333.3 Hz\), 0.11\d µV"))
    expect(page.locator("b")).to_have_count(0)
    assert controls_that_tab_misses(page) == []


def test_the_display_pauses_pages_at_one_scale_and_is_remembered(daemon, page):
    page.goto(f"http://127.0.0.1:{daemon.port}/")
    page.get_by_label("Link or token").fill(daemon.client.url)
    page.keyboard.press("Enter")
    until(lambda: picture(page))
    page.keyboard.press("Escape")
    page.keyboard.press("p")
    expect(page.get_by_text("Display paused")).to_be_visible()
    page.evaluate("new Promise(requestAnimationFrame)")
    frozen, row = picture(page), daemon.client.status()["row"]
    until(lambda: daemon.client.status()["row"] > row + 200)
    assert picture(page) == frozen
    page.keyboard.press("[")
    until(lambda: picture(page) != frozen)

    live, lanes = page.locator("#live"), page.locator("#live .lanes button")
    lanes.nth(3).click()
    live.get_by_label("Labels to show").fill("chip0 chip1_ch3")
    live.get_by_label("Channels on a page").select_option("10")
    live.get_by_label("Low-pass").select_option("40")
    expect(lanes).to_have_count(10)
    height = lanes.first.bounding_box()["height"]
    expect(live.locator(".lanes [aria-pressed=true]")).to_have_accessible_name("chip0_ch3")
    live.get_by_label("Next channels").click()
    expect(lanes).to_have_text([re.compile("chip1_ch3")])
    assert lanes.first.bounding_box()["height"] == pytest.approx(height, abs=0.1)

    live.get_by_label("Montage").select_option("12-lead")
    page.reload()
    expect(live.locator(".notes")).to_contain_text("needs electrodes labelled RA")
    expect(live.get_by_label("Low-pass")).to_have_value("40")

    page.set_viewport_size({"width": 390, "height": 800})
    expect(page.locator("#mark")).to_be_in_viewport(ratio=1)
    assert live.locator(".plot").bounding_box()["width"] == 390


def test_a_preset_says_what_it_would_discard_and_waits_for_a_yes(daemon, page):
    page.goto(daemon.client.url)
    go_to(page, "Set up")
    page.get_by_label("Gain of chip 1, channel 2").select_option("320")
    page.get_by_role("button", name="Apply").click()
    assert confirm(page) == "gain 80 320 chip1_ch2"

    page.get_by_role("button", name="Use preset").click()
    expect(page.locator("#changes tr")).to_have_count(2)
    page.keyboard.press("Enter")
    expect(page.locator("#setup-notice")).to_have_text("Nothing was changed.")
    assert daemon.client.status()["sample_rate"] == 1000

    with page.expect_download() as saved:
        page.get_by_role("button", name="Save").click()
    page.get_by_role("button", name="Use preset").click()
    assert confirm(page) == "rate 1000 Hz 500 Hz gain 320 80 chip1_ch2"
    expect(page.locator("#source")).to_have_text("20 ch at 500 Hz")
    as_notepad_saves_it = saved.value.path().read_text("utf-8").replace("\n", "\r\n").encode("utf-16")
    page.locator("#config-file").set_input_files(
        {"name": "a.toml", "mimeType": "", "buffer": as_notepad_saves_it}
    )
    assert confirm(page) == "rate 500 Hz 1000 Hz gain 80 320 chip1_ch2"


def test_a_notice_never_speaks_for_a_later_change(daemon, page):
    page.goto(daemon.client.url)
    go_to(page, "Set up")
    page.get_by_label("Gain of chip 1, channel 2").select_option("320")
    page.get_by_role("button", name="Apply").click()
    confirm(page)
    page.get_by_label("Gain of chip 1, channel 2").select_option("20")
    with held_back(page, "POST", "settings/preview") as wait_for_request:
        page.get_by_role("button", name="Apply").click()
        wait_for_request()
        assert page.locator("#setup-notice").text_content().strip() == ""
    assert confirm(page) == "gain 320 20 chip1_ch2"
    assert daemon.client.settings()["chips"][1]["channels"][2]["gain"] == 20


def test_what_is_typed_while_the_settings_load_is_not_lost(daemon, page):
    page.goto(daemon.client.url)
    label, others = (
        page.get_by_label("Label of chip 0, channel 0"),
        page.get_by_label("Gain of chip 1, channel 2"),
    )
    with held_back(page, "GET", "settings") as wait_for_request:
        go_to(page, "Set up")
        wait_for_request()
        assert page.get_by_label("Rate in Hz").is_disabled()
    expect(label).to_be_visible()
    with held_back(page, "GET", "settings") as wait_for_request:
        daemon.client.configure(chips=[1], channels=[2], gain=320)
        wait_for_request()
        label.fill("Cz")
    with page.expect_download():  # a request that is answered after the one that was held back
        page.get_by_role("button", name="Save").click()
    assert (label.input_value(), others.input_value()) == ("Cz", "80")
    page.get_by_role("button", name="Discard edits").click()
    expect(others).to_have_value("320")


def test_the_rate_can_be_typed_and_tab_reaches_every_control(daemon, page):
    page.goto(daemon.client.url)
    for view, last in (("Contact", "#contact-tables button"), ("Set up", "#chips select")):
        go_to(page, view)
        expect(page.locator(last).last).to_be_attached()
        assert controls_that_tab_misses(page) == []
    page.get_by_label("Rate in Hz").select_text()
    page.keyboard.type("250\n")
    assert confirm(page) == "rate 1000 Hz 250 Hz"
    go_to(page, "Record")
    page.keyboard.press("p")
    assert controls_that_tab_misses(page) == []


def test_gaps_and_a_lost_connection_are_unmistakable(start_daemon, page, tmp_path):
    (tmp_path / "lab.toml").write_text('[metadata]\nsubject = "S09"', encoding="utf-8")
    daemon = start_daemon("-d", "emu:signal=short,lose_packets=0.02", "--config", tmp_path / "lab.toml")
    page.goto(daemon.client.url)
    expect(page.get_by_text("The subject will be S09")).to_be_visible()
    until(lambda: picture(page, "#live .axes"))
    expect(page.locator("#stream-loss")).to_have_text(re.compile(r"\d+ rows, \d+ gaps"))
    expect(page.locator("#live .badge").first).to_have_text("missing")

    daemon.process.terminate()
    expect(page.get_by_role("alert")).to_contain_text("Nothing on this page is current")
    expect(page.locator("#live .screen")).to_have_css("opacity", "0.3")
    expect(page.locator("#start")).to_be_disabled()

    daemon.process.wait()
    start_daemon("-d", "emu:signal=short", port=daemon.port)
    expect(page.get_by_role("alert")).to_be_hidden()
    expect(page.locator("#live .badge").first).to_have_text("flat")
