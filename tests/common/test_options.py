import pandas as pd
import pytest

import spdekit as sk
from spdekit.cli import main
from spdekit.common.options import as_flags, option, worded


def test_a_keyword_becomes_a_flag_only_within_the_block():
    with as_flags({"max_edge": "--max-edge"}):
        assert [option("max_edge"), option("max_edge="), option("crs=")] == ["--max-edge", "--max-edge", "crs="]
        assert worded("max_edge", "in Python", "with flags") == "with flags"
    assert option("max_edge=") == "max_edge=" and worded("max_edge", "in Python", "with flags") == "in Python"


def test_one_error_speaks_to_each_kind_of_user(tmp_path, capsys):
    file = tmp_path / "sites.csv"
    pd.DataFrame({"x": [0, 1, 0], "y": [0, 0, 1]}).to_csv(file, index=False)
    assert main(["mesh", str(file), "--sheet", "a", "--out", str(tmp_path / "sites.mesh")]) == 1
    assert "--sheet does not apply" in capsys.readouterr().err
    with pytest.raises(sk.InputError, match="sheet= does not apply"):
        sk.read_table(file, sheet="a")


def test_a_users_own_text_is_never_taken_for_an_option(tmp_path, capsys):
    file = tmp_path / "sites.csv"
    pd.DataFrame({"x": [0, 1, 0], "y": [0, 0, 1], "a crs=1": [1, 2, 3]}).to_csv(file, index=False)
    assert main(["krige", str(file), "--value", "zinc", "--out", str(tmp_path / "zinc.nc")]) == 1
    assert "'a crs=1'" in capsys.readouterr().err
