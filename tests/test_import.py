"""The package's names are imported on first use."""

import subprocess
import sys

import pytest

import incomplete_ct as ict


def test_every_public_name_resolves():
    for name in ict.__all__:
        assert getattr(ict, name).__name__.rpartition(".")[2] == name
    assert set(ict._HOMES) <= set(ict.__all__) <= set(dir(ict))
    with pytest.raises(AttributeError, match="MLEM"):
        _ = ict.MLEM


def test_the_import_loads_no_heavy_package():
    code = "import sys, incomplete_ct; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "statsmodels", "patsy", "narwhals", "matplotlib"} & set(loaded)
