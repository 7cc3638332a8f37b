import flowio
import numpy as np
import pytest

import otmap
from otmap.errors import FileError
from otmap.metadata.channels import idle_channels
from tests.io.fcs_files import DATA_AT, fcs_bytes, packed

VALUES = np.random.default_rng(0).integers(100, 1000, size=(31, 2))
FLOATS = VALUES.astype("<f4").tobytes()
END = DATA_AT + len(FLOATS) - 1


def floats(keywords=None, **options):
    return fcs_bytes(FLOATS, [32, 32], 31, "F", keywords, **options)


@pytest.mark.parametrize("bits", [(16, 16), (24, 24), (16, 32), (40, 64), (10, 10), (12, 11)])
@pytest.mark.parametrize(("order", "keyword"), [("little", "1,2,3,4"), ("big", "4,3,2,1")])
def test_integers_of_any_width(bits, order, keyword, save, read, shift, small_chunks):
    path = save(fcs_bytes(packed(VALUES, bits, order), bits, 31, "I", {"$BYTEORD": keyword}))
    np.testing.assert_array_equal(read(path).x, VALUES)
    np.testing.assert_array_equal(flowio.FlowData(shift(path, ".fcs")).as_array(), VALUES + 0.5)


def mixed():
    data = np.rec.fromarrays([VALUES[:, 0].astype("<f4"), VALUES[:, 1].astype("<u2")]).tobytes()
    return fcs_bytes(data, [32, 16], 31, "F", {"$P2DATATYPE": "I"}, "3.2")


ODD = {
    "mixed types": mixed(),
    "flags in the high bits": fcs_bytes(
        (VALUES + 0xA000).astype("<u2").tobytes(), [16, 16], 31, "I", {"$P1R": 1024, "$P2R": 1000}
    ),
    "ten bits in sixteen": fcs_bytes(VALUES.astype("<u2").tobytes(), [10, 10], 31),
    "the PDP-11's order": fcs_bytes(
        (VALUES << 16).astype("<u4").tobytes(), [32, 32], 31, "I", {"$BYTEORD": "3,4,1,2"}
    ),
    "digits": fcs_bytes("".join(map("{:4}".format, VALUES.flat)).encode(), [4, 4], 31, "A"),
    "words": fcs_bytes(" ".join(map(str, VALUES.flat)).encode(), ["*", "*"], 31, "A"),
    "no offsets in the text": floats({"$BEGINDATA": None, "$ENDDATA": None}),
    "no offsets in the header": floats(header=(0, 0, 0, 0)),
    "the text starts early": floats({"$BEGINDATA": DATA_AT - 1}),
    "the header starts late": floats(header=(DATA_AT + 1, END, 0, 0), tail=b"00000000"),
    "one byte too long": floats({"$ENDDATA": END + 1}, header=(DATA_AT, END + 1, 0, 0)),
    "no count": floats({"$TOT": None}, version="2.0"),
    "a count of 0": floats({"$TOT": 0}),
    "a count too low": floats({"$TOT": 30}),
    "a count too high": floats({"$TOT": 40}),
    "missing keywords": floats(dict.fromkeys(["$MODE", "$NEXTDATA", "$PAR", "$P1E", "$P2R"])),
    "empty values": floats({"$SYS": "", "$P1S": "", "$P2G": "", "$FIL": "//data//a"}),
    "a next data set that is not there": floats({"$NEXTDATA": 10**6}),
    "a spillover without a matrix": floats({"$SPILLOVER": "2,FL1,FL2"}),
    "Latin-1": floats({"$P1S": "10 µl", "$P1G": "1,0"}),
}


@pytest.mark.parametrize("name", ODD)
def test_what_instruments_write_is_read_and_comes_out_clean(name, save, read, shift):
    path = save(ODD[name], "a.fcs")
    np.testing.assert_array_equal(read(path).x, VALUES)
    output = shift(path)
    np.testing.assert_array_equal(flowio.FlowData(output).as_array(), VALUES + 0.5)
    assert read(output).notes[0].startswith("Using")


def test_a_choice_among_offsets_is_told(save, read):
    assert "offsets disagree" in read(save(ODD["the text starts early"])).notes[0]


def test_keywords_stay_and_those_about_the_values_follow(save, shift):
    analysis, more = b"/GATE/12/", b"/NOTE/kept/"
    at = END + 1 + len(analysis)
    keywords = {"$P2G": 2, "$ORIGINALITY": "Original", "Tube": "a//b", "$BEGINSTEXT": at}
    keywords["$ENDSTEXT"] = at + len(more) - 1
    path = save(floats(keywords, header=(DATA_AT, END, END + 1, at - 1), tail=analysis + more))
    output = shift(path, ".fcs", by=5000, columns=["FL2"])
    old, new = flowio.FlowData(path), flowio.FlowData(output)
    np.testing.assert_array_equal(new.as_array(), old.as_array() + np.array([0, 5000]))
    differing = {key for key in old.text if old.text[key] != new.text[key]}
    assert {key for key in differing if not key.startswith(("begin", "end"))} == {
        "originality",
        "p2r",
    }
    assert new.text["originality"] == "DataModified"
    assert float(new.text["p2r"]) > max(new.events)
    assert new.analysis == {"gate": "12"}
    assert output.read_bytes()[int(new.text["beginstext"]) : int(new.text["endstext"]) + 1] == more


def test_a_long_time_and_a_log_amplifier_keep_their_values(save, read, shift):
    data = np.c_[20_000_001 + 2 * np.arange(3), [0, 256, 768], [5, 6, 9]].astype("<u4").tobytes()
    keywords = {"$P1N": "Time", "$P2E": "4,0", "$P2R": 1024}
    path = save(fcs_bytes(data, [32] * 3, 3, "I", keywords, "2.0"), "a.fcs")
    np.testing.assert_allclose(read(path).x[:, 0], [1, 10, 1000])
    new = flowio.FlowData(shift(path, columns=["FL3"])).as_array()
    np.testing.assert_array_equal(new, flowio.FlowData(path).as_array() + np.array([0, 0, 0.5]))


@pytest.mark.parametrize("chosen", [0, 1])
def test_one_of_several_data_sets_is_mapped(chosen, save, read, shift):
    second = fcs_bytes((2 * VALUES).astype("<f4").tobytes(), [32, 32], 31, "F")
    path = save(floats({"$NEXTDATA": END + 1}) + second, "a.lmd")
    assert "2 data sets" in read(path).notes[0]
    sets = flowio.read_multiple_data_sets(str(shift(path, options={"key": str(chosen + 1)})))
    for k, each in enumerate(sets):
        np.testing.assert_array_equal(each.as_array(), (k + 1) * VALUES + 0.5 * (k == chosen))
    assert len(sets) == 2


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (floats()[:-30], "damaged or cut short .31 events need 248 bytes"),
        (floats({"$MODE": "U"}), "a.fcs holds histograms"),
        (floats({"$BYTEORD": None}), "a.fcs has no usable order of bytes"),
    ],
    ids=["cut", "histograms", "no order"],
)
def test_only_a_damaged_file_is_called_so(content, words, save, read):
    with pytest.raises(FileError, match=words):
        read(save(content, "a.fcs"))


def test_an_instruments_own_file(data_folder, save, read, shift):
    path = save((data_folder / "fcs/RFP_Well_A3.fcs").read_bytes(), "a.fcs")
    np.testing.assert_array_equal(read(path).x, flowio.FlowData(path).as_array()[:, 1:])
    assert flowio.FlowData(shift(path, by=0)).events == flowio.FlowData(path).events


def test_what_a_channel_records_decides_whether_it_is_a_measurement(save, read):
    names = ["FSC-AREA", "FSC-HEIGHT", "CD3", "T", "Gate", "Well"]
    keywords = {f"$P{k}N": name for k, name in enumerate(names, 1)}
    keywords |= {"$P4TYPE": "Time", "$P5TYPE": "Classification", "$P6TYPE": "Index"}
    values = np.random.default_rng(0).uniform(1, 900, (31, 6)).astype("<f4")
    path = save(fcs_bytes(values.tobytes(), [32] * 6, 31, "F", keywords, "3.2"), "a.fcs")
    assert read(path).columns == ["FSC-AREA", "FSC-HEIGHT", "CD3"]
    assert idle_channels(names, [""] * 6) == {1: "pulse shape"}
    assert list(otmap.describe_columns(path).role[3:]) == ["time", "label", "identifier"]


def test_time_is_in_seconds_and_only_a_linear_channel_has_a_gain(save, read, shift):
    keywords = {"$P1N": "Time", "$P1G": 7, "$TIMESTEP": 0.01, "$P2E": "4,1", "$P2G": 5}
    keywords |= {"$P2R": 1024, "$P3G": 2, "$COMP": "2,1,0.1,0.2,1"}
    values = np.column_stack([np.sort(VALUES[:, 0]), VALUES])
    path = save(fcs_bytes(values.astype("<u2").tobytes(), [16] * 3, 31, "I", keywords), "a.fcs")
    expected = np.column_stack([values[:, 0] / 100, 10 ** (values[:, 1] / 256), values[:, 2] / 2])
    for file, moved in ((path, 0), (shift(path, ".fcs"), [0, 0.5, 0.5])):
        found = read(file, columns=["Time", "FL2", "FL3"])
        np.testing.assert_allclose(found.x, expected + moved, rtol=1e-6)
    assert any("$COMP" in note for note in found.notes)


def test_offsets_that_both_fit_can_be_chosen_between(save, read):
    spans = {"$BEGINDATA": DATA_AT + 8, "$ENDDATA": END + 8}
    path = save(floats(spans, tail=FLOATS[:8]), "a.fcs")
    with pytest.raises(FileError, match="--offsets header"):
        read(path)
    np.testing.assert_array_equal(read(path, {"offsets": "header"}).x, VALUES)
    np.testing.assert_array_equal(read(path, {"offsets": "text"}).x, np.roll(VALUES, -1, 0))
