"""The command line, as a user meets it."""

import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spdekit as sk
from spdekit.cli import main
from spdekit.io import writing
from spdekit.io.datasets import meuse

KRIGE = "krige soil.csv --value zinc --resolution 100"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    meuse().to_csv("soil.csv", index=False)


@pytest.fixture
def run(capsys):
    def run(command):
        try:
            code = main(shlex.split(command))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        return code, printed.out, [line for line in printed.err.splitlines() if "compiling" not in line]

    return run


@pytest.fixture(scope="module")
def expected():
    return sk.krige(meuse(), "zinc", crs=28992, resolution=100)


def files():
    return sorted(path.name for path in Path().iterdir())


def test_demo_in_a_new_process():
    done = subprocess.run([sys.executable, "-m", "spdekit", "demo", "--out", "a/b"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "field.range" in done.stdout
    assert Path("a/b/meuse.png").read_bytes().startswith(b"\x89PNG")
    samples = meuse()
    with sk.read_raster("a/b/meuse.nc") as grid:
        assert int(grid["sd"].notnull().sum()) == 3103
        mapped = sk.sample_raster(grid, samples[["x", "y"]])["mean"]
    assert mapped.corr(np.log(samples["zinc"])) > 0.9


def test_krige_writes_the_map_and_the_picture(run, expected):
    code, out, _ = run(f"{KRIGE} --crs EPSG:28992 --out map.nc --plot map.png")
    assert code == 0
    assert f"range  {expected.attrs['range']:.4g} metre" in out
    assert files() == ["map.nc", "map.png", "soil.csv"]
    with sk.read_raster("map.nc") as saved:
        xr.testing.assert_allclose(saved["sd"], expected["sd"])
        assert "Amersfoort" in saved["spatial_ref"].attrs["crs_wkt"]


def test_krige_reports_anisotropy(run):
    code, out, _ = run(f"{KRIGE} --anisotropic --resolution 100 --out map.nc")
    assert code == 0
    with sk.read_raster("map.nc") as saved:
        assert f"angle  {saved.attrs['angle']:.4g} degrees" in out
        assert 30 < saved.attrs["angle"] < 80  # the river runs to the north-east


def test_a_spreadsheet_export_gives_the_same_map(run, expected):
    table = meuse().rename(columns={"x": "Ost", "y": "Nord", "zinc": " Zn µg/g"}).astype(float)
    table.loc[len(table)] = -9999.0
    text = "Bodenproben März\n\n" + table.to_csv(sep=";", decimal=",", index=False)
    Path("export.csv").write_bytes(text.encode("cp1252"))
    flags = "--coords ost nord --missing=-9999 --resolution 100 --quiet"
    assert run(f"krige export.csv --value 'zn µg/g' {flags} --out map.csv") == (0, "", [])
    np.testing.assert_allclose(pd.read_csv("map.csv")["mean"], expected["mean"].values.ravel())


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("", 2, "COMMAND"),
        (KRIGE, 2, "--out"),
        ("krige absent.csv --value zinc --out map.nc", 1, "does not exist"),
        ("krige soil.csv --value tin --out map.nc", 1, "no column 'tin'"),
        (f"{KRIGE} --out map.txt", 1, "format"),
        (f"{KRIGE} --out absent/map.nc", 1, "does not exist"),
        (f"{KRIGE} --out map.nc --plot map.gif", 1, ".png"),
        (f"{KRIGE} --out ./soil.csv", 1, "overwrite the input"),
        (f"{KRIGE} --out map.nc --crs dutch", 1, "--crs='dutch'"),
        (f"{KRIGE} --out map.nc --decimal x", 1, "--decimal must be"),
        (f"{KRIGE} --out map.nc --sheet 1", 1, "--sheet does not apply"),
        (f"{KRIGE} --out map.nc --resolution -1", 1, "--resolution must be"),
        (f"{KRIGE} --out map.nc --family normal", 1, "--family must be"),
        ("demo --out soil.csv", 1, "must be a folder"),
    ],
)
def test_an_error_is_one_line_before_any_fit(run, monkeypatch, command, status, message):
    monkeypatch.delattr(sk.Model, "fit")
    before = Path("soil.csv").read_bytes()
    code, out, lines = run(command + " --quiet" * command.startswith("krige"))
    assert (code, out, len(lines)) == (status, "", 1)
    assert message in lines[0]
    assert files() == ["soil.csv"]
    assert Path("soil.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,zinc\n1,2,3\n2,3,4\n", "--coords X Y"),
        ("x,y,zinc\n1,2,3\n2,3,<0.5\n3,1,2\n", "--missing='<0.5'"),
        ("x,y,zinc\n1,2,3\n2,3,4\n3,1,2\n-9999,2,2\n4,4,1\n", '--missing=""'),
        ("x;y;zinc\n1;2;3,100\n2;3;4,200\n", "--decimal=','"),
        ("x,y,zinc\n1,2,3\n2,3\n3,1,2\n", "give --header or --delimiter."),
        ("x,y,zinc\n1,2,3\n,3,4\n3,1,2\n", "row 2"),
    ],
)
def test_remedies_name_flags(run, text, message):
    Path("soil.csv").write_text(text)
    code, _, lines = run("krige soil.csv --value zinc --out map.nc --quiet")
    assert (code, len(lines)) == (1, 1)
    assert message in lines[0]


def test_a_warning_is_one_line_and_sheets_go_by_name_or_position(run):
    with pd.ExcelWriter("soil.xlsx") as book:
        meuse()[:3].to_excel(book, sheet_name="2020", index=False)
        meuse()[:2].to_excel(book, sheet_name="2021", index=False)
    code, _, lines = run("krige soil.xlsx --sheet 2020 --value zinc --resolution 20 --out map.nc --quiet")
    assert code == 0
    assert all(line.startswith("spdekit: warning: ") for line in lines)
    assert "no clear spatial pattern" in lines[-1]
    assert "2 distinct" in run("krige soil.xlsx --sheet 1 --value zinc --out map.nc")[2][-1]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_while_writing_leaves_the_old_files(run, monkeypatch, expected, number):
    def interrupted(raster, path):
        path.write_text("half a map")
        signal.raise_signal(number)

    monkeypatch.setattr("spdekit.kriging.krige", lambda *_, **__: expected)
    monkeypatch.setattr(writing, "write_netcdf", interrupted)
    Path("map.nc").write_text("old")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    try:
        assert run(f"{KRIGE} --out map.nc --plot map.png --quiet") == (130, "", ["spdekit: interrupted"])
    finally:
        signal.signal(signal.SIGINT, previous)
    assert files() == ["map.nc", "soil.csv"]
    assert Path("map.nc").read_text() == "old"


def test_help_lists_every_option_of_read_table(run):
    code, out, _ = run("krige --help")
    assert code == 0
    options = set(sk.read_table.__kwdefaults__) - {"columns"}
    assert [name for name in options if f"--{name.replace('_', '-')}" not in out] == []
