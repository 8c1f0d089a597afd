"""Decoding, atomic writes and optional imports."""

import gzip
import os

import pytest

from ib_jax._core.extras import require
from ib_jax.files.atomic import atomic_path
from ib_jax.files.text import read_bytes, read_text

TEXT = "user,prix €\nZoë,1.5\n"


@pytest.mark.parametrize("layers", [0, 1, 3])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, codec, line_end, layers):
    data = TEXT.replace("\n", line_end).encode(codec)
    for _ in range(layers):
        data = gzip.compress(data)
    (tmp_path / "file").write_bytes(data)
    assert read_text(tmp_path / "file") == TEXT


def test_a_row_added_on_windows_does_not_spoil_the_rest(tmp_path):
    (tmp_path / "file").write_bytes(TEXT.encode() + TEXT.encode("cp1252"))
    assert read_text(tmp_path / "file") == 2 * TEXT


def test_a_named_code_page_is_used(tmp_path):
    (tmp_path / "file").write_bytes("цена".encode("cp1251"))
    assert read_text(tmp_path / "file", "cp1251") == "цена"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (gzip.compress(b"1\n" * 99)[:-9], {}, "damaged or cut short"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"1")))), {}, "more than 3 times"),
        (gzip.compress(b"1" * 9999), {"max_bytes": 999}, "limit of 999 bytes"),
        (b"1" * 9999, {"max_bytes": 999}, "limit of 999 bytes"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not a text file"),
        (b"Zo\xeb", {"encoding": "utf-8"}, "not valid utf-8"),
        (b"1", {"encoding": "klingon"}, "'klingon' is not known"),
    ],
    ids=range(7),
)
def test_unreadable_files_name_the_cause(tmp_path, data, options, message):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path / "file", **options)


def test_a_huge_gzip_is_refused_from_its_start(tmp_path):
    damaged_end = gzip.compress(bytes(2**24)) * 600 + b"\x1f\x8b"
    (tmp_path / "file").write_bytes(damaged_end)
    with pytest.raises(ValueError, match="limit of 8,589,934,592 bytes"):
        read_bytes(tmp_path / "file")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def interrupted_write():
        with atomic_path(tmp_path / "out.txt") as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "out.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted_write()
    assert os.listdir(tmp_path) == ["out.txt"]
    assert (tmp_path / "out.txt").read_text() == "old"


def test_a_finished_write_has_ordinary_permissions(tmp_path):
    (tmp_path / "plain").write_text("")
    with atomic_path(tmp_path / "out.txt") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "out.txt").read_text() == "new"
    assert (tmp_path / "out.txt").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        atomic_path(tmp_path / "absent" / "out.txt").__enter__()


def test_a_missing_extra_says_how_to_install_it():
    with pytest.raises(ImportError, match=r'pip install "\.\[logs\]"'):
        require("a_module_that_is_not_installed", "logs")
