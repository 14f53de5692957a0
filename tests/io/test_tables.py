import numpy as np
import pytest

from fgnav import io
from fgnav.errors import InputError
from fgnav.io._files.table import read_table, write_csv
from fgnav.io._files.text import read_text, write_atomically

CLEAN = "0 7 1.5 2.25\n0 12 300.5 4\n2 7 5.125 6\n"
COMMAS = "frame,track,u,v\n" + CLEAN.replace(" ", ",")
SEMICOLONS = COMMAS.replace(",", ";").replace(".", ",")


@pytest.fixture
def tracks(tmp_path):
    def read(content, encoding="utf-8"):
        (tmp_path / "K.txt").write_text("500 0 320\n0 500 240\n0 0 1\n")
        (tmp_path / "tracks").write_bytes(content.encode(encoding))
        recording = io.read_recording(tmp_path / "tracks", tmp_path / "K.txt")
        return [(f.time, f.track_ids.tolist(), f.pixels.tolist()) for f in recording.frames]

    return read


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        COMMAS,
        SEMICOLONS,
        CLEAN.replace(" ", "\t"),
        CLEAN.replace(" ", "\t").replace(".", ","),
        CLEAN.replace(".", ","),
        CLEAN.replace(" ", "   ").replace("\n", " \r\n\r\n"),
        CLEAN.replace(" ", ", "),
        "# Größe in px\n# frame track u v (distorted)\n" + CLEAN + "# end",
        "Run 5 of the café\n" + CLEAN,
        "Flight 3;;;\n;;;\n" + SEMICOLONS + ";;;\n",
        "sep=;\n" + SEMICOLONS,
        COMMAS.replace("\n", ",\n"),
        'V [px],Note,TRACK_ID,U (px),Frame\n6,"a, b",7,5.125,2\n4,,12,300.5,0\n2.25,x,7,1.5,0\n',
        "# v u track frame\n2.25 1.5 7 0\n4 300.5 12 0\n6 5.125 7 2\n",
        "0 ant 1.5 2.25\n0 bee 300.5 4\n2 ant 5.125 6\n",
        "0.0 7.0 1.5 2.25\n0 12 3.005e2 4 # blurred\n2.000e+00 7.000e+00 5.125 6\n",
        "0 7 1.5 1 2.25 9 9 9\n0 12 300.5 1 4 9 9 9\n2 7 5.125 1 6 9 9 9\n",
    ],
)
def test_every_way_of_saving_gives_the_clean_result(tracks, content, encoding):
    expected = [(0, [0, 1], [[1.5, 2.25], [300.5, 4]]), (2, [0], [[5.125, 6]])]
    assert tracks(content, encoding) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data rows"),
        ("frame,track,u,v\n", "no data rows"),
        ("\0\1\2\3" * 50, "not a text file"),
        (CLEAN.replace("300.5", "NaN"), "line 2: u must be a finite number, but is 'NaN'"),
        (CLEAN.replace("1.5", "oops"), "line 1: u must be a finite number"),
        (COMMAS.replace("300.5", ""), "line 3: u must be a finite number, but is empty"),
        (CLEAN + "0 7 1 1\n", "line 4: the same frame and track as on line 1"),
        (CLEAN + "3 7 1\n", "line 4: expected 4 values, found 3"),
        (COMMAS + "3,7,1,5,2\n", "line 5: expected 4 values, found 5"),
        (CLEAN + "#N/A 7 1 1\n", "line 4: frame must be a finite number"),
        (CLEAN + "Total 26 307 12\n", "line 4: this row is a total"),
        (CLEAN + "3.5 7 1 1\n", "line 4: frame must be a whole number"),
        (COMMAS.replace("u,v", "u,w"), "no column 'v'"),
        ("0 1 2\n1 1 2\n", "expected the columns frame track u v"),
        (COMMAS.replace("300.5", '"1,234"'), "line 3: u must be"),
    ],
)
def test_faults_are_named_with_their_line(tracks, content, message):
    with pytest.raises(InputError, match=message):
        tracks(content)


def test_an_unknown_code_page_is_not_guessed(tracks):
    with pytest.raises(InputError, match="line 1: the code page is unknown"):
        tracks("0 угол 1 1", "cp1251")


def test_text_stays_text_in_a_csv(tmp_path):
    names = ["=1+1", "a,b", '"quoted"', "-x", "ü"]
    write_csv(tmp_path / "t.csv", ["name", "x"], [(name, np.float64(-0.1)) for name in names])
    assert "\n'=1+1,-0.1\n" in (tmp_path / "t.csv").read_text()
    assert read_table(tmp_path / "t.csv").select({"name": ()}).labels("name") == names


def test_limits_and_failed_writes_are_input_errors(tmp_path):
    write_atomically(tmp_path / "a" / "b.txt", "0123456789")
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(tmp_path / "a" / "b.txt", limit=5)
    with pytest.raises(InputError, match="cannot be written"):
        write_atomically(tmp_path / "a", "a folder is in the way")
    assert [path.name for path in tmp_path.rglob("*")] == ["a", "b.txt"]
