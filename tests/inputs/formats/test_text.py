"""Text as it really arrives: the same numbers, or a refusal that names the cause."""

import bz2
import gzip
import lzma

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import read_labels, read_matrix, read_vector
from covlike_cobaya.inputs.formats.text.reading import read_carefully, read_text

TABLE = [[0.5, -1200.25], [1.5, 3e-5]]


@pytest.fixture
def read(tmp_path):
    def read(content, reader=read_matrix, **keys):
        file = tmp_path / "table.txt"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return np.asarray(reader({"file": file, **keys}, "data")).tolist()

    return read


@pytest.mark.parametrize(
    "content",
    [
        "0.5 -1200.25\n1.5 3e-5",
        "  0.5\t\t-1200.25 # first\n\n% remark\n\t1.5\t3e-5\t\n",
        "0.5,-1200.25,\n1.5,3e-5,\n,,\n",
        '"0.5", "-1200.25"\n"1.5", "3e-5"\n',
        "sep=;\n0,5;-1200,25\n1,5;3e-5\n",
        "0,5 -1200,25\n1,5 3,0E-05\n",
        '"0,5","-1200,25"\n"1,5","0,00003"\n',
        "5.0D-01 -1.20025d+03\n1.5 0.3-004\n",
        "0.5\xa0−1200.25\n1.5 3e−5\n",
        "0.5 –1200.25\r1.5 3e-5\r".encode("cp1252"),
        "BOSS DR12, 2048 mocks at z = 0.38\n\nk P\n0.5 -1200.25\n1.5 3e-5\n",
        "BOSS DR12 at z = 0.38\n# k P\n0.5 -1200.25\n1.5 3e-5\n",
        "name,k,P\nbin 1 of 2,0.5,-1200.25\nbin 2 of 2,1.5,3e-5\n",
        '"first bin" 0.5 -1200.25\n"second bin" 1.5 3e-5\n',
        ",0,1\n0,0.5,-1200.25\n1,1.5,3e-5\n",
        "2\n0.5 -1200.25\n1.5 3e-5\n",
        "0.5 -1200.25\n1.5 3e-5\n".encode("utf-16-le"),
        "0.5 -1200.25\n1.5 3e-5\n".encode("utf-16-be"),
        "0.5 -1200.25\n1.5 3e-5\n".encode("utf-32"),
        *(pack.compress(b"0.5 -1200.25\n1.5 3e-5\n") for pack in (gzip, bz2, lzma)),
    ],
    ids=range(22),
)
def test_forms_of_one_table(read, content):
    assert read(content) == TABLE


@pytest.mark.parametrize(
    "header",
    [
        "# k P0",
        "#K\tp0",
        "k P0",
        "% k, P0",
        "# Format: k | P0\n######",
        "# columns k P0",
        "# k [h/Mpc]  P0 [(Mpc/h)^3]",
        "# k (h / Mpc) P0",
        "# k P0\n# Pshot=0.0",
        "# P0 spectrum\nk P0\nh/Mpc Mpc^3",
    ],
)
def test_names_in_headers(read, header):
    assert read(f"{header}\n0.5 -1200.25\n1.5 3e-5\n", columns=["p0", "k"]) == [
        [-1200.25, 0.5],
        [3e-5, 1.5],
    ]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "is empty"),
        ("# k P\n\n", {}, "is empty"),
        ("1 2\n3\n5 6\n", {}, "line 2 has 1 column.* other lines have 2"),
        ("1 2\n3 4\n5", {}, "line 3 .*truncated"),
        ("# k\n1 2\n\n3 x\n5 6\n", {}, "line 4, column 1 holds 'x'"),
        ("k P\n1 2\nk P\n3 4\n5 6\n", {}, "line 3, column 0 holds 'k'"),
        ("1,2.5\n#DIV/0!,4.5\n5,6.5\n", {}, "line 2, column 0 holds '#DIV/0!'"),
        ("1 2\n#N/A 4\n5 6\n", {}, "line 2, column 0 is NaN"),
        ("1\t2\t3\n4\t\t6\n7\t8\t\n", {}, "line 2, column 1 is NaN"),
        ("1\t2\t\n4\t\t6\n", {}, "line 1, column 2 is NaN"),
        ("1\t\t3\n4\t5\t\n", {}, "line 1, column 1 is NaN"),
        ("1 2\n3 1.#INF\n", {}, "line 2, column 1 holds '1.#INF'"),
        ("1_000 2\n3 4\n", {}, "line 1, column 0 holds '1_000'"),
        ("1.2x\n3.0\n4.0\n", {}, "line 1, column 0"),
        ("******\n3.0\n4.0\n", {}, "line 1, column 0"),
        ("about 1.5\n3.0\n4.0\n", {}, "line 1 .*skip_rows: 1"),
        ("a 1\nb 1 2 3 4\nc 5 6 7 8\n", {}, "line 1 .*skip_rows: 1"),
        ("0,1,2\n0.5,1.5,2.5\n", {}, "counts from 0.*skip_rows: 1"),
        ("1,5\n2,25\n", {}, "decimal comma or separate columns"),
        ("1,5, 2,5\n3,5, 4,5\n", {}, "decimal comma or separate columns"),
        ("1,234 2,345\n3,456 7\n", {}, "thousands separator"),
        ("1.234;5\n7;8\n", {}, "thousands separator"),
        ("0,5;1.234\n0,25;7\n", {}, "column 1 holds '1.234'.*one decimal mark"),
        ("0.5 1,234\n0.25 7\n", {}, "column 1 holds '1,234'.*thousands"),
        ("1\t1 234\n2\t5 678\n", {}, "column 1 holds '1 234'.*thousands"),
        ("1.5 1\xa0234\n2.5 5\xa0678\n", {}, "column 1 .*thousands"),
        ("k,P\n0.1,1,234.5\n0.2,2,345.5\n", {}, "thousands"),
        ("a 1 2\nb 3 4\nTotal 4 6\n", {}, "line 3 is labelled 'Total'"),
        ("1.0000e+02\n" * 4 + "1.0000e+0", {}, "line 5 .*truncated"),
        ("1.0000e+02 #\f1\n" * 4 + "1.0000e+0", {}, "line 5 .*truncated"),
        ("1.0000e+02\n" + "1.0000e+02 #\f1\n" * 3 + "1.0", {}, "line 5 .*truncated"),
        ("1.234567\n" * 4 + "1.23", {}, "line 5 .*truncated"),
        ("# k P\n1 2\n", {"columns": "Q"}, "no column 'Q'.*k, P"),
        ("# k P P\n1 2 3\n", {"columns": "P"}, "more than one place"),
        ("# P k\n# k P\n1 2\n", {"columns": "P"}, "more than one place"),
        ("# k h/Mpc P0 P2\n1 2 3\n", {"columns": "P0"}, "no header with a name for each"),
        ("# BOSS k P0 P2\n1 2 3\n", {"columns": "P0"}, "no header with a name for each"),
        ("1 2\n", {"columns": 2}, "columns has 2, which is out of range"),
        ("1 2\n", {"columns": [1, 1]}, "each once"),
        ("1 2\n", {"key": "a"}, "not an npz"),
        ("1 2\n", {"decimal": ";"}, "decimal must be"),
        (bytes(range(256)) * 3, {}, "neither text nor"),
        (gzip.compress(b"1 2\n" * 999)[:-12], {}, "damaged or truncated"),
    ],
    ids=lambda value: ascii(value[:20]) if isinstance(value, str) else None,
)
def test_refusals_name_the_cause(read, content, keys, message):
    with pytest.raises(InputError, match=f"^data.*{message}"):
        read(content, **keys)


def test_keys_settle_what_is_ambiguous(read):
    assert read("1,5\n2,25\n", decimal=",") == [[1.5], [2.25]]
    assert read("1,5\n2,25\n", decimal=".") == read("a,b\n1,5\n2,25\n") == [[1, 5], [2, 25]]
    assert read("1.234;5\n", decimal=".") == [[1.234, 5]]
    assert read("0,1,2\n0.5,1.5,2.5\n", skip_rows=1) == [[0.5, 1.5, 2.5]]
    assert read("0,1,2\n0.5,1.5,2.5\n", skip_rows=0) == [[0, 1, 2], [0.5, 1.5, 2.5]]


def test_a_bad_cell_matters_only_in_the_columns_used(read):
    assert read("1 n/a 2\n3 oops 4\n5 6 7\n", read_vector, columns=[0, 2]) == [1, 3, 5, 2, 4, 7]
    assert read("a\tb\tc\n1\t\t2\n3\t\t4\n", read_vector, columns=2) == [2, 4]


def test_names_that_are_digits_and_a_name_too_many(read):
    assert read("# k 0 2\n1 5 6\n", columns=["0", 0]) == [[5, 1]]
    assert read("#name z mb spare\n0 0.1 15\n", columns="mb") == [[15]]


def test_labels(read):
    assert read("set,y\nlrg,1.5\n1e2,2.5\n", read_labels, columns="SET", skip_rows=1) == [
        "lrg",
        "1e2",
    ]
    assert read("0.0e0\n1.0\n2.5\n", read_labels) == ["0", "1", "2.5"]
    assert read("lrg\nélg\n".encode("latin-1"), read_labels) == ["lrg", "élg"]
    with pytest.raises(InputError, match="line 2 has no value"):
        read("lrg,1.5\n,2.5\nelg,3.5\n", read_labels, columns=0)


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e300, 1e300)),
    st.sampled_from([(" ", "."), ("\t", ","), (",", "."), (", ", "."), (";", ","), (";", ".")]),
    st.sampled_from(["e", "E", "D"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "# a comment", "A title"]),
)
@example(np.array([[1e-248]] * 3 + [[0.0]]), (" ", "."), "e", "\n", "utf-8", "")
@settings(max_examples=150)
def test_random_tables_come_back_exactly(values, marks, exponent, newline, encoding, title):
    separator, decimal = marks
    cells = [[f"{v:.17e}".replace(".", decimal).replace("e", exponent) for v in r] for r in values]
    raw = newline.join([title, *map(separator.join, cells)]).encode(encoding)
    stated = decimal if values.shape[1] == 1 else None
    assert np.array_equal(read_text(raw, "t", stated, None).values, values)


PIECES = [*' \t,;\n\r#".-+eD0\0é', "nan", "1,5", "1e999", "k", "\xa0", "−", "#N/A"]


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 3), st.sampled_from(PIECES))))
@settings(max_examples=400)
def test_mangled_text_raises_only_our_error_and_both_parsers_agree(edits):
    content = "# k P0 P2\n0.1 105.5 -7.25\n0.2 73.5 2e3\n0.3 84.0 1.5\n"
    for at, length, piece in edits:
        content = content[:at] + piece + content[at + length :]
    try:
        table = read_text(content.encode(), "t", None, None)
    except InputError as error:
        assert str(error).startswith("t")
    else:
        careful = read_carefully(content.encode(), "t", None, None)
        assert np.array_equal(table.values, careful.values, equal_nan=True)
        assert list(table.lines()) == list(careful.lines())


@pytest.mark.parametrize(
    "content",
    [
        "k,P,pair\n0.5,-1200.25,bin 1 2\n1.5,3e-5,bin 1 2\n",
        "0.5,-1200.25,at 0.4 < z < 0.6 1\n1.5,3e-5,at 0.4 < z < 0.6 2\n",
        "z 1 2, 0.5, -1200.25\nz 1 3, 1.5, 3e-5\n",
        "pair\tk\tP\nbin 1 2\t0.5\t-1200.25\nbin 1 2\t1.5\t3e-5\n",
        "k P\n--- ---\n0.5 -1200.25\n1.5 3e-5\n",
        "k,P,set\n-,-,\n0.5,-1200.25,a\n1.5,3e-5,b\n",
        "0.5+0j -1200.25+1e-9j\n(1.5-0.0e+00j) 3e-5+-1e-20j\n",
        "## main\n## {'nbins': 2}\n# k P\n0.5 -1200.25\n1.5 3e-5\n## main_pp_0\n## {}\n7 8\n",
    ],
    ids=range(8),
)
def test_what_is_no_data_stays_out_of_it(read, content):
    assert read(content) == TABLE


def test_sections_imaginary_parts_and_a_comma_in_a_name(read):
    assert read("0.5,7.5,0.4 < z < 0.6\n1.5,8.5,0.4 < z < 0.6\n", columns=1) == [[7.5], [8.5]]
    sections = "## main\n## {}\n1 2\n## cov\n3 4\n5 nan\n"
    assert read(sections, key="cov", columns=0) == [[3], [5]]
    with pytest.raises(InputError, match=r"\[cov\], line 6, column 1"):
        read(sections, key="cov")
    with pytest.raises(InputError, match="imaginary part is not negligible"):
        read("1+0j\n2+1j\n")
    assert read('"b_{1,2}",s\n0.5,1.5\n', columns=["s", "b_{1,2}"]) == [[1.5, 0.5]]


@pytest.mark.parametrize(
    ("first", "message"),
    [("lrg,", "no plain number"), ("lrg,about 1.5", "no plain number"), ('"l\nrg",1.5', "runs on")],
)
def test_a_damaged_first_row_with_a_label_is_no_header(read, first, message):
    with pytest.raises(InputError, match=f"line 2 .*{message}"):
        read(f"set,y\n{first}\nlrg,2.5\nelg,3.5\n", columns=1)


def test_an_accent_is_the_same_however_it_is_encoded(read):
    assert read("\u00e9lg\ne\u0301lg\n", read_labels) == ["\u00e9lg"] * 2
