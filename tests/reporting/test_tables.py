import csv
import html
import io
import re

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from firmlab.reporting import page, tables

TEXT = st.text("ab_ *`[]()<>&|\\$#~!-=", min_size=1, max_size=12).map(str.strip).filter(bool)


def table_of(label):
    return pd.DataFrame({"name": [label, "b"], "value": ["-1.5 (0.1)", None]})


def first_cell(document):
    return re.search(r"<td[^>]*>(.*?)</td>", document).group(1)


@given(TEXT)
def test_markdown_renders_back_to_the_same_text(label):
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    cell = first_cell(parser.render(tables.to_markdown(table_of(label))))
    assert "<" not in cell
    assert html.unescape(cell) == label


@given(TEXT)
def test_html_holds_the_same_text_and_no_tag(label):
    cell = first_cell(tables.to_html(table_of(label)))
    assert "<" not in cell
    assert html.unescape(cell) == label


def test_latex_has_no_command_of_the_users():
    text = tables.to_latex(table_of("[\\input{x}] & 5% $y_1^2$ ρ"))
    label = r"{[}\textbackslash{}input\{x\}{]} \& 5\% \$y\_1\textasciicircum{}2\$ $\rho$"
    assert f"{label} & $-$1.5 (0.1) \\\\" in text
    assert text.startswith(r"\begin{tabular}{lr}")


def test_csv_disarms_formulas_and_keeps_numbers():
    table = pd.DataFrame({"=a": ["=1+1", " @x", "-cmd|x", "-2", "fine"], "x": [-0.1 / 3] * 5})
    rows = list(csv.reader(io.StringIO(tables.to_csv(table))))
    assert [row[0] for row in rows] == ["'=a", "'=1+1", "' @x", "'-cmd|x", "-2", "fine"]
    assert float(rows[1][1]) == -0.1 / 3


def test_text_is_aligned_and_sends_the_terminal_no_codes():
    lines = tables.to_text(table_of("a\x1b[2J\nb")).splitlines()
    assert lines == ["name          value", "-------  ----------", "a [2J b  -1.5 (0.1)", "b"]


def test_the_page_escapes_plain_strings():
    document = page.page("</title><b>", ["<i>", page.folded("<u>", [page.bullets(["<s>"])])])
    assert not re.search("<[bius]>", document)
    assert "<li>&lt;s&gt;</li>" in document
