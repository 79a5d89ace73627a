import numpy as np
import pytest

from varpro_jax._cli.machine import CommandError
from varpro_jax._cli.main import main
from varpro_jax._cli.picks_file import read_picks
from varpro_jax._cli.velocity_file import read_velocity

TABLE = "sx,sz,rx,rz,t_ns\n0,2,5,1.25,39.5\n0,3.5,5,-1,1234.75\n"
SAVED = {
    "plain": TABLE.encode(),
    "byte-order mark": TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": TABLE.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TABLE.encode("utf-16-be"),
    "code page and title": ("Arrenæs, sx and sz in m\n\n" + TABLE + "\n,,,,\n").encode("cp1252"),
    "decimal commas": TABLE.replace(",", ";").replace(".", ",").replace("1234", "1.234").encode(),
    "spaces": b"# SX  SZ RX  RZ  Time (ns)\n 0 2 5 1.25 39.5\n\n 0 3.5 5 -1 1.23475e3\n",
    "order": b'"Time","RZ","note","RX","SZ","SX"\n39.5,1.25,"a, b",5,2,0\n1234.75,-1,,5,3.5,0',
    "row of units": TABLE.replace("t_ns\n", "t\nm,m,m,m,ns\n").encode(),
    "row of dashes": TABLE.replace("t_ns\n", "t_ns\n-,-,-,-,-\n").encode(),
    "units between spaces": TABLE.replace("_ns", "\n[m],[m],[m],[m],[ns]")
    .replace(",", " ")
    .encode(),
    "empty std": TABLE.replace("\n", ",\n").replace("t_ns,", "t_ns,std").encode(),
    "std of NaN": TABLE.replace("\n", ",NaN\n").replace("t_ns,NaN", "t_ns,std").encode(),
    "empty std after spaces": TABLE.replace("t_ns", "t_ns,std").replace(",", " ").encode(),
    "fence": f"The picks:\n\n```csv\n{TABLE}```\n\nThere are 2, in ns.\n".encode(),
    "two fences": ("~~~\n" + TABLE.replace("5\n0", "5\n~~~\nAnd:\n~~~\n0") + "~~~").encode(),
    "Markdown table": b"| **sx** | sz | rx | rz | t |\n|--:|:--|---|---|---|\n"
    b"| 0 | 2 | 5 | 1.25 | 39.5 |\n"
    b"| 0 | 3.5 | 5 | -1 | 1234.75 |\n\nBoth are first breaks.\n",
    "long names": TABLE.replace("sx,sz,rx,rz", "Source X,shot_depth,x_rec,Receiver Z (m)").encode(),
    "note on two lines": b'sx,sz,note,rx,rz,t\n0,2,"wet\nhole",5,1.25,39.5\n0,3.5,,5,-1,1234.75',
    "total": b"id,sx,sz,rx,rz,t\n1,0,2,5,1.25,39.5\n2,0,3.5,5,-1,1234.75\nTotal,0,5.5,10,0.25,1274",
    "full width": TABLE.replace("39.5", "\uff13\uff19\uff0e\uff15").encode(),
    "inches": b'sx,sz,rx,rz,t,pipe\n0,2,5,1.25,39.5,4"\n0,3.5,5,-1,1234.75,6"',
}


@pytest.mark.parametrize("form", SAVED)
def test_picks_read_the_same_however_saved(form, tmp_path):
    (path := tmp_path / "picks").write_bytes(SAVED[form])
    picks = read_picks(path)
    assert np.c_[picks[:3]].tolist() == [[0, 2, 5, 1.25, 39.5], [0, 3.5, 5, -1, 1234.75]]
    assert picks.deviations is None


def test_an_option_names_the_columns(tmp_path):
    text = "A;B;C;rz;time;First break, P (ms);Width;sd\nm;m;m;m;;ms;ms;\n0;2;5;1.25;7;39.5;0.5;\n"
    (path := tmp_path / "picks").write_text(text)
    names = "sx=c, sz=B,rx=A,time=first break, P"
    picks = read_picks(path, columns=names + ",std=Width")
    assert np.c_[picks[:4]].tolist() == [[5, 2, 0, 1.25, 39.5, 0.5]] and picks.time_unit == "ms"
    path.write_text(TABLE.replace("t_ns", "t,std").replace("39.5", "39.5,1"))
    assert read_picks(path, columns="std=").deviations is None


def refusal(capsys, *arguments):
    assert main([str(argument) for argument in arguments]) == 1
    return capsys.readouterr().err


@pytest.fixture(autouse=True)
def _no_cache_on_disk(monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("39.5", "n/a"), "line 2: time is 'n/a'"),
        (TABLE.replace("39.5", "nan"), "line 2: time is 'nan'"),
        (TABLE.replace("39.5", "-999"), "line 2: time is '-999', which is not positive"),
        (TABLE.replace("3.5", ""), "line 3: sz is missing"),
        (TABLE.replace("39.5", "39,5"), "line 2: there are 6 values"),
        (TABLE.replace("rz", "depth"), "line 1: no column is named rz"),
        (TABLE.replace("t_ns", "t,time"), "line 1: 't' and 'time' could each"),
        ("sx;sz;rx;rz;t\n0;1;5;1;1,250\n", "line 2: time is '1,250', which may have decimals"),
        ("sx;sz;rx;rz;t\n0;1,5;5;1;1.250\n", "line 2: time is '1.250', but the decimal mark"),
        (TABLE.replace("t_ns", "t\nm,m,ft,m,ns"), "line 2: sx, sz, rx and rz have different"),
        (TABLE.replace("t_ns", "t_ns\nm,m,m,m,ms"), "line 2: time is in ms, but its heading"),
        (TABLE.replace("t_ns", "t\nn/a,n/a,n/a,n/a,n/a"), "line 2: sx is 'n/a'"),
        (TABLE.replace("0,2,5,1.25", "-,-,-,-"), "line 2: sx is '-'"),
        (TABLE + "m,m,m,m,ms\n", "line 4: sx is 'm'"),
        (TABLE.replace("t_ns", "t,std").replace("39.5", "39.5,1"), "line 3: std is missing. Fill"),
        ("a,b,c,d,e\n0,1,5,1,3\n", "--columns sx=NAME"),
        ("0,1,5,1,3\n", "no line names the columns"),
    ],
)
def test_bad_picks_name_their_line(text, message, tmp_path, capsys):
    (path := tmp_path / "picks").write_text(text)
    assert message in refusal(capsys, "tomography", "--picks", path)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("time=arrival", "line 1: no column is named 'arrival'"),
        ("a,b,c,d,e", "takes ROLE=HEADING"),
        ("sy=sz", "a role is one of"),
        ("sx=rx,sx=sx", "names sx twice"),
        ("sx=rx,rx=rx", "one column two roles"),
    ],
)
def test_bad_names_of_columns(columns, message, tmp_path, capsys):
    (path := tmp_path / "picks").write_text(TABLE)
    assert message in refusal(capsys, "tomography", "--picks", path, "--columns", columns)
    assert "--picks" in refusal(capsys, "tomography", "--columns", columns)


def test_an_absurd_grid_is_refused(tmp_path, capsys):
    (path := tmp_path / "picks").write_text(TABLE + 9 * "0,1,5,2,40\n")
    assert "larger --spacing" in refusal(capsys, "tomography", "--picks", path, "--spacing", 1e-9)
    np.lib.format.open_memmap(tmp_path / "v.npy", "w+", np.uint8, (20_000, 20_000))
    assert "5000 by 5000" in refusal(capsys, "fwi-variance", "--velocity", tmp_path / "v.npy")


@pytest.mark.parametrize(
    ("arrays", "window", "message"),
    [
        ({"velocity": np.full((99, 99), 1.5)}, ":,:", "m/s, but row 0, column 0"),
        ({"velocity": np.full((99, 99), np.nan)}, ":,:", "has nan"),
        ({"velocity": np.ones(9)}, ":,:", "shape (nz, nx)"),
        ({"velocity": np.array([None])}, ":,:", "file of numbers"),
        ({"a": np.ones((9, 9)), "b": 1}, ":,:", "named 'velocity'"),
        ({"velocity": np.ones((9, 9)), "spacing": [5, 10]}, ":,:", "one positive number"),
        ({"velocity": np.ones((99, 99))}, "0:100,0:50", "rows 0:100, but the model has 0:99"),
        ({"velocity": np.ones((99, 99))}, "0-9,0-9", "ROW:ROW"),
        ({"velocity": np.ones((99, 99))}, "0:9,:", "each side needs"),
    ],
)
def test_bad_velocities_and_windows(arrays, window, message, tmp_path, capsys):
    np.savez(path := tmp_path / "v.npz", **arrays)
    assert message in refusal(capsys, "fwi-source", "--velocity", path, "--window", window)


@pytest.mark.parametrize("save", [np.save, np.savez_compressed])
def test_a_damaged_velocity_file_gets_a_message(save, tmp_path):
    with (path := tmp_path / "v").open("wb") as file:
        save(file, np.full((4, 4), 2000.0))
    whole, refused = path.read_bytes(), 0
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + b"!" + whole[place + 1 :])
        try:
            read_velocity(path)
        except CommandError:
            refused += 1
    assert refused > 100
