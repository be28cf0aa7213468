"""A workbook that Excel saves as Strict Open XML, with its own namespaces and ISO dates."""

import zipfile
from datetime import datetime

from jdcev_fem.formats.table import read_table
from jdcev_fem.market.books.table import LAYOUT

MAIN = 'xmlns="http://purl.oclc.org/ooxml/spreadsheetml/main"'
RELATION = "http://purl.oclc.org/ooxml/officeDocument/relationships"
PACKAGE = "http://schemas.openxmlformats.org/package/2006"
CONTENT = "application/vnd.openxmlformats-officedocument.spreadsheetml"


def relationships(*pairs):
    entries = (
        f'<Relationship Id="rId{k}" Type="{RELATION}/{kind}" Target="{target}"/>'
        for k, (kind, target) in enumerate(pairs, 1)
    )
    return f'<Relationships xmlns="{PACKAGE}/relationships">{"".join(entries)}</Relationships>'


PARTS = {
    "[Content_Types].xml": f"""<Types xmlns="{PACKAGE}/content-types">
        <Override PartName="/xl/workbook.xml" ContentType="{CONTENT}.sheet.main+xml"/>
        <Override PartName="/xl/worksheets/sheet1.xml" ContentType="{CONTENT}.worksheet+xml"/>
        <Override PartName="/xl/sharedStrings.xml" ContentType="{CONTENT}.sharedStrings+xml"/>
        </Types>""",
    "_rels/.rels": relationships(("officeDocument", "xl/workbook.xml")),
    "xl/_rels/workbook.xml.rels": relationships(
        ("worksheet", "worksheets/sheet1.xml"), ("sharedStrings", "sharedStrings.xml")
    ),
    "xl/workbook.xml": f"""<workbook {MAIN} xmlns:r="{RELATION}" conformance="strict">
        <workbookPr dateCompatibility="0"/>
        <sheets><sheet name="Bonds" sheetId="1" r:id="rId1"/></sheets></workbook>""",
    "xl/sharedStrings.xml": f"""<sst {MAIN}>
        <si><t>id</t></si><si><t>maturity</t></si><si><t>coupon</t></si><si><t>A</t></si></sst>""",
    "xl/worksheets/sheet1.xml": f"""<worksheet {MAIN}><sheetData>
        <row r="1"><c r="A1" t="s"><v>0</v></c><c r="B1" t="s"><v>1</v></c>
            <c r="C1" t="s"><v>2</v></c></row>
        <row r="2"><c r="A2" t="s"><v>3</v></c><c r="B2" t="d"><v>2031-05-15T00:00:00</v></c>
            <c r="C2"><f>3.25/100</f><v>0.0325</v></c></row></sheetData></worksheet>""",
}


def test_a_strict_workbook_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "bonds.xlsx", "w") as archive:
        for name, text in PARTS.items():
            archive.writestr(name, text)
    (row,) = read_table(tmp_path / "bonds.xlsx", LAYOUT, "bonds").rows
    assert row.cells == {"id": "A", "maturity": datetime(2031, 5, 15), "coupon_rate": 0.0325}
