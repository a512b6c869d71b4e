from biosoc_host.driver import reference
from firmware_protocol.profile import Profile, default_profile

PROFILE = default_profile()
OTHER = Profile.parse(
    PROFILE.text.replace("[20, 80, 160, 320]", "[320, 160, 80, 20]")
    .replace("address = 0x02", "address = 0x63")
    .replace("Divides the main clock", "<b>a|b</b> [c](d)")
)


def test_the_reference_names_every_setting_and_marks_what_is_assumed():
    for page in (reference.text(PROFILE), reference.markdown(PROFILE)):
        assert all(name in page for name in PROFILE.fields)
        assert page.count("address, bits") == len(PROFILE.fields)
        assert "128 to 383 (codes 0 to 255)" in page
        assert "0x13[3:0], 0x14[7:0]" in page
        assert "no setting: 0x05-0x0F, 0x16-0x17" in page


def test_the_reference_follows_the_profile():
    assert "20 (code 3), 80 (code 2)" in reference.text(OTHER)
    assert "| 0x63 | 0x80 | [7:0] decimation |" in reference.markdown(OTHER)
    assert reference.as_json(OTHER)["settings"]["decimation"]["parts"] == [
        {"address": 99, "high": 7, "low": 0}
    ]


def test_the_reference_says_which_constants_and_wire_formats_are_assumed():
    known = Profile.parse(PROFILE.text.replace("data_lines = 1\nassumed = true", "assumed = false"))
    for page in reference.text, reference.markdown:
        assert "assumed: the configuration port's, the dataport's." in " ".join(page(PROFILE).split())
        assert "formats that are assumed: the dataport's." in " ".join(page(known).split())
    assumed = reference.as_json(known)["assumed"]
    assert assumed["wire"] == ["dataport"]
    assert {"full_scale", "main_clock"} & set(assumed["constants"]) == {"full_scale"}


def test_a_profiles_words_do_not_become_markup():
    assert r"\<b\>a\|b\</b\> [c]\(d)" in reference.markdown(OTHER)
