"""Case files as editors save them, and as save_case writes them."""

import codecs
import re

import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.formats.case_file import SIZE_LIMIT, write_template

TEXT = """# Société Générale – 5 years
[bond]
face = 100
maturity = 5
coupon_rate = 0.05
frequency = 1
recovery = 0.4
[stock]
s0 = 1
a1 = 0
a2 = 0.3
b1 = 0
b2 = 0.01
c = 0.5
beta = -0.5
rho = -0.3
[rate]
r0 = 0.03
kappa = 0.2
theta = 0.04
delta = 0.012"""
CRLF = TEXT.replace("\n", "\r\n")
SAVED = {
    "plain": TEXT.encode(),
    "bom": CRLF.encode("utf-8-sig"),
    "utf-16": CRLF.encode("utf-16"),
    "utf-16-be": codecs.BOM_UTF16_BE + CRLF.encode("utf-16-be"),
    "utf-16-unmarked": CRLF.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
    "windows-1252": CRLF.encode("cp1252"),
    "old-mac": TEXT.replace("\n", "\r").encode(),
    "upper-case": TEXT.upper().encode(),
    "typeset": TEXT.replace("-", "\u2212").replace(" = ", "\u00a0=\u00a0").encode(),
}


@pytest.mark.parametrize("kind", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(kind, tmp_path):
    (tmp_path / "case.toml").write_bytes(SAVED[kind])
    assert jd.load_case(tmp_path / "case.toml") == reference.varied()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("r0 = 3%", "line 18, 'r0 = 3%': it must be a plain number; for 3% write 0.03"),
        ("r0 = 0,03", "for 0,03 write 0.03"),
        ("r0 = .03", "for .03 write 0.03"),
        ("r0 = NaN", "it must be a finite number"),
        ("r0 = nan", "rate.r0 = nan"),
        ("r0: 0.03", "a line must be a [table], a key = value"),
        ("r0 =", "line 18"),
        ("r0 = 0.03\nr0 = 0.04", "line 19, 'r0 = 0.04': r0 is given twice"),
        ("r0 = 0.03\nR0 = 0.04", "rate.r0 is given twice"),
        ("r0 = 0.03\n[rate]", "[rate] is given twice"),
        ("r0 = " + "[" * 5000, "nest too deeply"),
        ('r0 = """', "end of the file"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_line_is_quoted_with_its_file(line, words, tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(TEXT.replace("r0 = 0.03", line), encoding="utf-8")
    with pytest.raises(jd.InputError, match=f"^{re.escape(str(path))}: .*{re.escape(words)}"):
        jd.load_case(path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "no such file.*ubs or jpm"),
        (b"", "rate is missing"),
        (b"PK\x03\x04\x00\x00\x81\x8d", "is not text"),
        (b"#" * (SIZE_LIMIT + 1), "larger than the limit of 1 MB"),
    ],
    ids=["missing", "empty", "binary", "huge"],
)
def test_what_is_no_case_file_is_refused(content, words, tmp_path):
    if content is not None:
        (tmp_path / "case.toml").write_bytes(content)
    with pytest.raises(jd.InputError, match=words):
        jd.load_case(tmp_path / "case.toml")


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"stock": None},
        {"rate.r0": 0.1 + 0.2, "stock.b_times": [1, 5], "stock.b_values": [1e-17, 0.02]},
        {"bond": reference.dated_case().bond},
        {"bond.call": [{"start": 1, "end": 2, "price": 101}, {"at": 3, "price": 100}]},
    ],
    ids=["plain", "default-free", "fitted", "dated", "callable"],
)
def test_a_saved_case_reads_back_equal(changes, tmp_path):
    case = jd.load_case("ubs").replace(changes)
    jd.save_case(case, tmp_path / "case.toml", "Fitted to Société\n[rate]\rr0 = \x00 1")
    assert jd.load_case(tmp_path / "case.toml") == case


def test_the_commented_keys_of_the_template_are_valid(tmp_path):
    path = tmp_path / "case.toml"
    write_template(path)
    assert not jd.load_case(path).bond.has_rights
    text = re.sub(r"^# (\w+ = |\[)", r"\1", path.read_text(), flags=re.MULTILINE)
    text = text.replace("[bond.floating]\nstart = 2", "[bond.floating]\nstart = 2028-05-15")
    path.write_text(re.sub(r"^maturity = 5.*", "", text, flags=re.MULTILINE))
    bond = jd.load_case(path).bond
    assert all([bond.call, bond.put, bond.conversion_ratio, bond.valuation_date, bond.floating])
