"""Seeded random files: the reader gives the right table or an InputError, and nothing else."""

import csv
import io
import random

import pandas as pd
import pytest

from spdekit.errors import InputError
from spdekit.io.tables import delimited
from spdekit.io.tables.reader import read_table

pytestmark = pytest.mark.filterwarnings("ignore::spdekit.errors.SpdekitWarning")
FILES = 250
WORDS = ["Liège", "a, b", "c;d", 'the "old" well', "two\nlines", "New York", "x|y"]


def random_file(rng, *, tidy=False):
    """A table, and its text in a random dialect."""
    n, mark = rng.randint(1, 12), rng.choice(".,")
    group = "" if tidy else rng.choice(["", "", " ", ".,".replace(mark, "")])
    truth, written = {}, {}
    for name in rng.sample(["x", "y", "zinc (mg/kg)", "depth, m", "pH"], rng.randint(2, 5)):
        digits, scale = rng.choice([0, 1, 3, 3, 6]), rng.choice([1, 80, 5e3, 1e7])
        truth[name] = [round(rng.uniform(-scale, scale), digits) for _ in range(n)]
        written[name] = [f"{v:,.{digits}f}".translate({ord(","): group, ord("."): mark}) for v in truth[name]]
    if rng.random() < 0.5:
        truth["site"] = written["site"] = rng.choices(WORDS, k=n)
    names = rng.sample(list(truth), len(truth))
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=rng.choice(",;\t|"), quoting=quoting, lineterminator=rng.choice(["\n", "\r\n"]))
    writer.writerows(rng.choice([[], [["Survey of 2020"]], [["Survey, spring"] + [""] * (len(names) - 1), []]]))
    writer.writerow(names)
    for row in zip(*(written[name] for name in names), strict=True):
        writer.writerows([row] + [[]] * (not tidy and rng.random() < 0.1))
    return {name: truth[name] for name in names}, text.getvalue(), mark


def damaged(rng, text):
    pieces = [*'",;\t\n\r .-e0', "00", "NA", "-9999", "inf", "\0", "1/2/2020", "\xa0", "TRUE", "9" * 20, ""]
    for _ in range(rng.randint(0, 2)):
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice(pieces) + text[at + rng.randint(0, 3) :]
    return text


def outcome(path, **options):
    try:
        return read_table(path, **options)
    except InputError as error:
        return str(error)


def test_a_table_is_read_exactly_or_its_decimal_mark_is_asked_for(tmp_path):
    path, asked = tmp_path / "table.csv", 0
    for seed in range(FILES):
        rng = random.Random(seed)
        truth, text, mark = random_file(rng)
        path.write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
        table = outcome(path, missing=[])
        if isinstance(table, str):
            assert "decimal=" in table, (seed, text)
            table, asked = read_table(path, decimal=mark, missing=[]), asked + 1
        assert table.to_dict("list") == truth, (seed, text)
    assert asked < FILES / 5


def test_damaged_files_get_the_same_verdict_in_bulk_as_cell_by_cell(tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    for seed in range(FILES):
        rng = random.Random(seed)
        text = damaged(rng, random_file(rng, tidy=True)[1])
        path.write_bytes(text.encode())
        monkeypatch.setattr(delimited, "_BULK_FROM", 10**9)
        careful = outcome(path)
        monkeypatch.setattr(delimited, "_BULK_FROM", 0)
        quick = outcome(path)
        assert type(quick) is type(careful), (seed, text, careful, quick)
        if not isinstance(careful, str):
            pd.testing.assert_frame_equal(quick, careful, check_exact=True, obj=repr(text))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_random_bytes_are_refused(tmp_path, suffix):
    for seed in range(30):
        (tmp_path / f"noise{suffix}").write_bytes(random.Random(seed).randbytes(3000))
        with pytest.raises(InputError, match="noise"):
            read_table(tmp_path / f"noise{suffix}")


@pytest.mark.parametrize(
    ("late", "expected"), [("5,007", "007"), ("5,1", 1), ("5", "line 30002"), ("5,-9999", "line 30002")]
)
def test_the_end_of_a_long_file_is_judged_like_its_start(tmp_path, late, expected):
    (tmp_path / "long.csv").write_text("x,v\n" + "0.30000000000000004,12\n" * 30000 + late + "\n")
    table = outcome(tmp_path / "long.csv")
    if isinstance(table, str):
        assert f"{expected}" in table.partition("long.csv")[2][:20]
    else:
        assert (table["x"][0], table["v"].iloc[-1]) == (0.1 + 0.2, expected)
