"""The standard names of ECG and EEG electrodes, and the caps made of them."""

from collections.abc import Mapping

from biosoc_host.errors import InputError
from firmware_protocol.text import either, shown

LIMB_ELECTRODES = ("RA", "LA", "LL")
CHEST_ELECTRODES = ("V1", "V2", "V3", "V4", "V5", "V6")
IEC_NAMES = {"RA": "R", "LA": "L", "LL": "F"} | {label: f"C{label[1]}" for label in CHEST_ELECTRODES}
"""What the same ECG electrodes are called outside America."""
OLD_EEG_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}
"""The four positions that the 10-10 system renamed."""

BIPOLAR_CHAINS = (
    ("Fp1", "F7", "T7", "P7", "O1"),
    ("Fp2", "F8", "T8", "P8", "O2"),
    ("Fp1", "F3", "C3", "P3", "O1"),
    ("Fp2", "F4", "C4", "P4", "O2"),
    ("Fz", "Cz", "Pz"),
)
"""The longitudinal bipolar montage takes each electrode less the one behind it."""

_CAPS = {
    "10-20": "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2",
    "10-10-32": """
        Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8
        CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO3 PO4 O1 Oz O2""",
    "10-10-64": """
        Fp1 Fpz Fp2 AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8
        FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 T7 C5 C3 C1 Cz C2 C4 C6 T8
        TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 P9 P7 P5 P3 P1 Pz P2 P4 P6 P8 P10
        PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz""",
}
CAPS: Mapping[str, tuple[str, ...]] = {
    **{name: tuple(labels.split()) for name, labels in _CAPS.items()},
    "12-lead": (*LIMB_ELECTRODES, *CHEST_ELECTRODES),
}
"""Each cap's labels. Those of the EEG run from front to back, and from left to right."""
_SYNONYMS = {"19": "10-20", "32": "10-10-32", "64": "10-10-64", "1010": "10-10-64", "standard1020": "10-20"}


def cap_name(name: str) -> str:
    """The key in `CAPS` that `name` stands for, in any letter case and with any punctuation."""
    known = {_letters(cap): cap for cap in CAPS} | _SYNONYMS
    if _letters(name) not in known:
        raise InputError(f"there is no cap {shown(name)}: choose {either(CAPS)}")
    return known[_letters(name)]


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))
