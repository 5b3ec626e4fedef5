"""Comment lines are skipped and noted. A label may start with # all the same."""

import io

import numpy as np
import pytest
from files.reading import read

from halfwidth._files import lines
from halfwidth._files.source import InputError


@pytest.mark.parametrize("delimiter", [",", "\t", ";", " "])
@pytest.mark.parametrize(
    "comment",
    [
        "# 0.5|400",
        "#",
        "  # step|7",
        "## a|b|c|d",
        "#done",
        '# a 5|"disk',
        "#made by us|today",
        "#0.5|400",
        "#-7|1",
        "#mass:|400",
        "#seed=1|chain=2",
        "#\t5",
    ],
)
def test_a_comment_in_any_place(comment, delimiter, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 128)
    text = "\n".join([comment, "lp|x", comment, *["-7|1.5", "-8|2"] * 40, comment, "-9|3", comment])
    table = read(text.replace("|", delimiter), ["x"])
    assert table.numbers == [[1.5, 2] * 40 + [3]]
    assert table.notes == [
        "lines skipped above the table: 1, the first at line 1",
        "comment lines skipped: 3, the first at line 3",
    ]


@pytest.mark.parametrize("column", ["x", "2"])
def test_hundreds_of_comments_around_the_header(column):
    comments = "# x, a setting; 0,5\n" * 300
    assert read(f"{comments}lp,x\n{comments}1,2.125\n3,4\n", [column]).numbers == [[2.125, 4]]


@pytest.mark.parametrize(
    "label", ["#1", "#N/A", "#DIV/0!", "#ff0000", "#dark red", "#", "####", '"# of visits"']
)
@pytest.mark.parametrize("untidy", ["", "# a comment\n"])
def test_a_label_may_start_with_the_mark(label, untidy):
    table = read(f"g,x\n{label},1\nb,2\n{untidy}{label},3\n", ["x"], ["g"])
    assert table.numbers == [[1, 2, 3]] and table.labels[0][0] == label.strip('"')


def test_a_row_that_may_be_commented_out_is_noted_unless_all_are_like_it():
    assert read("t,x\n1,1\n#2,2\n#N/A,3\n", ["x"]).notes == [
        "rows that start with '#', counted as data: 1, the first at line 3"
    ]
    assert read("t,x\n#1,1\n#2,2\n", ["x"]).notes == []
    assert read("#a,4\n#1,5\nb,6\n", ["2"]).numbers == [[4, 5, 6]]


def test_a_bad_row_does_not_pass_for_a_comment():
    with pytest.raises(InputError, match="line 3 has 3 cell"):
        read("g,x\n#1,1\n#2,2,5\n", ["x"])
    with pytest.raises(InputError, match="'2 kg' is not a number"):
        read("g,x\n#red,1\n#blue,2 kg\n", ["x"])


def test_a_line_within_a_quoted_cell_is_no_comment():
    table = read('g,x\n"a\n# b",1\nc,2\n', ["x"], ["g"])
    assert (table.numbers, table.labels) == ([[1, 2]], [["a\n# b", "c"]])


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
@pytest.mark.parametrize("header", ["x|y", "run 7\nx|y", "x|y\nm|s", "y|x\nx|y"])
def test_numpys_header_and_footer(header, delimiter):
    data, file = np.arange(6.0).reshape(3, 2), io.StringIO()
    header, footer = header.replace("|", delimiter), f"9{delimiter}9"
    np.savetxt(file, data, delimiter=delimiter, header=header, footer=footer)
    assert read(file.getvalue() * 2, ["x", "y"]).numbers == np.tile(data.T, 2).tolist()
