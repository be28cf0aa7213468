"""Tables as people save them read the same as clean ones, and ambiguous ones are refused."""

import re
from datetime import date, datetime

import openpyxl
import pytest
import reference

import jdcev_fem as jd
from jdcev_fem.formats.table import read_table
from jdcev_fem.formats.table_source import MAX_ROWS
from jdcev_fem.market.books.table import LAYOUT, holdings_of
from jdcev_fem.market.calibration.cds_quotes import read_cds
from jdcev_fem.market.calibration.rate_quotes import read_zero_curve

CLEAN = "maturity,zero_rate\n0.5,-0.0028\n1,0.0125\n10,0.0325\n"
MAY = date(2031, 5, 4)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(*sheets, formats=None):
        book = openpyxl.Workbook()
        for rows in sheets:
            sheet = book.create_sheet()
            for row in rows:
                sheet.append(row)
        for cell, layout in (formats or {}).items():
            sheet[cell].number_format = layout
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return save


def curve(source, today=None):
    quotes = read_zero_curve(source, today, None)
    return dict(zip(quotes.maturities, quotes.values, strict=True))


def bonds(source, order=None):
    table = read_table(source, LAYOUT, "bonds", order)
    return list(holdings_of(table, table.rows, reference.dated_case().bond, None))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        ("Courbe zéro – 23 janvier\n" + CLEAN).encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        'Maturity, and the "rate\n\n' + CLEAN.replace("\n", "\n,\n\n"),
        " MATURITY , Zero Rate \n10Y, 3.25%\n6M, −0.28 %\n12 months, 125bp\n",
        "Zero rate (%);Tenor\n3,25;10 yr\n-0,28;6m\n1,25%;1Y\n",
        "Maturity (months),zero_rate_pct,\n6,-.28,\n# a remark\n12,1.25,\n120,3.25e0,\n",
        '"maturity","zero_rate"\n"0,5","-0,0028"\n"1","0,0125"\n"9Y12M","0,0325"',
        "maturity,zero_rate\n6M,(0.28%)\n1Y,1.25%\n10Y,0.0325\n",
        "maturity;zero_rate\n(months);% p.a.\n6;(0,28)\n12;1,25\n120;3,25\n",
        "maturity,zero_rate\n,in bp\n0.5,(28)\n1,125\n10,325\n",
    ],
)
def test_spellings_of_one_curve(saved, content):
    assert curve(saved(content)) == {0.5: -0.0028, 1: 0.0125, 10: 0.0325}


def test_workbooks_and_python_rows(workbook):
    rows = [["Title"], [], ["Maturity", "Zero rate (%)"], ["6M", -0.28], [1, 0.0125]]
    path = workbook([["maturity", "spread_bp"], [5, 160]], rows, formats={"B5": "0.00%"})
    assert curve(path) == {0.5: -0.0028, 1: 0.0125}
    assert read_cds(path, None, None).coupons == [0.016]
    assert curve([{"maturity": "6M", "zero_rate": 0.01}]) == {0.5: 0.01}
    with pytest.raises(jd.InputError, match="could both be the table"):
        curve(workbook(rows, rows))


def test_discount_factors_at_dates(saved):
    path = saved("maturity,discount_factor\n2026-03-10,1\n2028-03-09,0.9048374180359595\n")
    assert curve(path, date(2026, 3, 10)) == {2: pytest.approx(0.05)}
    with pytest.raises(jd.InputError, match="--valuation-date"):
        curve(path)


def test_a_workbook_keeps_ids_and_dates(workbook):
    rows = [["id", "maturity"], [123, datetime(2031, 5, 4)], ["=1+1", "4 May 2031"], [7.0, "=A1"]]
    padded, formula, uncalculated = bonds(workbook(rows, formats={"A2": "00000"}))
    assert (padded.id, padded.bond.maturity) == ("00123", MAY)
    assert (formula.id, formula.bond.maturity) == ("=1+1", MAY)
    assert (uncalculated.id, uncalculated.row, uncalculated.column) == ("7", 4, "maturity")


@pytest.mark.parametrize(
    "text",
    [
        *("2031-05-04", "2031/5/4", "20310504", "2031-05-04T00:00:00Z", "2031-05-04 00:00"),
        *("04.05.2031", "4-May-31", "04MAY2031", "May 4th, 2031", "Sunday, 4 May 2031"),
    ],
)
def test_spellings_of_one_date(saved, text):
    assert bonds(saved(f'id,maturity\nA,"{text}"\n'))[0].bond.maturity == MAY


def test_day_and_month_are_never_guessed(saved):
    doubtful = "id,maturity\nA,04/05/2031\n"
    assert "--date-order" in bonds(saved(doubtful))[0].message
    assert bonds(saved(doubtful), "dmy")[0].bond.maturity == MAY
    assert bonds(saved(doubtful + "B,25/05/2031\n"))[0].bond.maturity == MAY
    assert bonds(saved(doubtful + "B,05/25/2031\n"))[0].bond.maturity == date(2031, 4, 5)
    assert "both orders" in bonds(saved(doubtful + "B,05/25/2031\nC,25/05/2031\n"))[0].message
    assert "month 25" in bonds(saved("id,maturity\nA,25/05/2031\n"), "mdy")[0].message


@pytest.mark.parametrize(
    ("content", "face"),
    [
        ("id;face;recovery\nA;1.000;0,4", 1000),
        ("id;face;recovery\nA;1,000;0,4", 1),
        ('id,face,recovery\nA,"1,000",0.4', 1000),
        ("id;face\nA;1.000.000,5", 1000000.5),
        ("id;face\nA;1\u00a0000", 1000),
        ("id;face\nA;1.000", None),
        ('id,face\nA,"1,000"', None),
    ],
)
def test_thousands_separators(saved, content, face):
    (row,) = bonds(saved(content))
    assert row.bond.face == face if face else "thousands separator" in row.message


def test_a_row_of_units_in_a_book(saved):
    header = "id,face,coupon,maturity,frequency\n"
    (row,) = bonds(saved(header + "text,USD,%,dd/mm/yyyy,per year\nA,50,0.5,04/05/2031,1\n"))
    assert (row.row, row.bond.face, row.bond.coupon_rate, row.bond.maturity) == (3, 50, 0.005, MAY)
    with pytest.raises(jd.InputError, match="row 2: 'thousands' is no unit of face"):
        bonds(saved(header + ",thousands,%,,\nA,50,0.5,5,1\n"))
    assert bonds(saved("id,frequency,end_of_month\nBP,annual,Y\n"))[0].bond.frequency == 1


def test_a_column_typed_in_percent_prices_nothing(saved):
    rows = bonds(saved("id,coupon\nA,3.25\nB,0.5\nC,4\n"))
    assert [row.column for row in rows] == ["coupon_rate"] * 3
    rows = bonds(saved("id,coupon %\nA,3.25\nB,0.5\n"))
    assert [row.bond.coupon_rate for row in rows] == [0.0325, 0.005]


def test_a_broken_row_spoils_only_itself(saved):
    rows = bonds(saved('id,face,recovery\nA,"100,0.4\nB,100,0,4\nTotal\n,5,0.1\nC,50\n'))
    assert [(row.row, hasattr(row, "bond")) for row in rows] == [(n, n == 6) for n in range(2, 7)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("maturity,spread\n1,73\n", "row 2: spread = '73': it has no unit; head the column"),
        ("maturity,spread_bp\n1,0.0073\n", "as if it were a decimal"),
        ("maturity,spread_bp\n1Y,73\n2,80\n12M,74\n", "quoted twice, in rows 2 and 4"),
        ("maturity,spread_bp\n1,inf\n", "row 2: spread = 'inf'"),
        ("maturity,spread_bp\n1,-5\n", "above 0"),
        ("maturity,spread_bp\n0,5\n", "maturity = '0'"),
        ("maturity,spread_bp\n1,\n", "spread is blank"),
        ("maturity,spread_bp,Spread (%)\n1,73,0.73\n", "both give spread"),
        ("maturty,spread_bp\n1,73\n", "did you mean maturity"),
        ("maturity,spread_bp\n", "no rows"),
        ("maturity,spread_bp\nyears,%\n1,73\n", "spread is % here and bp in the header"),
        ("1,73\n2,91\n", "needs a header with maturity"),
        ("", "needs a header"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        ("maturity,spread_bp\n" + "1,5\n" * 201, "limit of 200 rows"),
    ],
)
def test_bad_quotes_are_named(saved, content, message):
    with pytest.raises(jd.InputError, match=re.escape(message)):
        read_cds(saved(content), None, None)


def test_rates_that_could_be_percentages_need_a_unit(saved):
    with pytest.raises(jd.InputError, match=re.escape("zero_rate (%)")):
        curve(saved("maturity,zero_rate\n1,0.14\n5,0.76\n"))
    assert curve(saved("maturity,zero_rate (decimal)\n5,0.76\n")) == {5: 0.76}


def test_other_columns_are_named_and_misspelt_ones_refused(saved):
    with pytest.warns(UserWarning, match="columns not used: 'desk'"):
        assert bonds(saved("id,desk,face\nA,rates,5\n"))[0].bond.face == 5
    for header in ("coupon_rte", "Coupon rate p.a.", "face (thousands)", "maturity [yy]"):
        with pytest.raises(jd.InputError, match="did you mean"):
            bonds(saved(f"id,{header}\nA,0.05\n"))


def test_a_row_of_totals_is_not_a_bond(saved):
    bond, total = bonds(saved("id,face,recovery\nTotal,100,0.4\nTotal,100,\n"))
    assert bond.bond.face == 100
    assert "row of totals" in total.message


def test_an_id_in_a_code_page_is_read_with_a_warning(saved):
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert bonds(saved("id,face\nSociété €,5\n".encode("cp1252")))[0].id == "Société €"


def test_a_book_past_the_limit_is_refused(saved):
    with pytest.raises(jd.InputError, match="limit of 500,000 rows"):
        bonds(saved("id,face\n" + "A,1\n" * (MAX_ROWS + 1)))
