//! Tests of Excel workbooks, which are written here as the XML that they consist of.

use datafusion::datasource::file_format::file_compression_type::FileCompressionType;

use super::storage::{compress, zip};
use super::{CLEAN, refused, table, table_with, try_files};

/// The ids of the number formats of the styles 0 to 4: general, date, time, duration and percent.
const FORMATS: [u8; 5] = [0, 14, 21, 46, 9];

/// Returns the XML of a sheet with the comma-separated `rows`, and the `merged` ranges. A cell that
/// starts with a space is the rest of a `<c>` element, as in ` s="1"><v>45322</v>`.
pub(super) fn sheet(rows: &str, merged: &[&str]) -> String {
    let mut xml = String::from("<worksheet><sheetData>");
    for (row, cells) in (1..).zip(rows.lines()) {
        xml += &format!(r#"<row r="{row}">"#);
        for (column, cell) in ('A'..)
            .zip(cells.split(','))
            .filter(|cell| !cell.1.is_empty())
        {
            let rest = match cell.parse::<f64>() {
                Ok(_) => format!("><v>{cell}</v>"),
                Err(_) if cell.starts_with(' ') => cell.into(),
                Err(_) => format!(r#" t="inlineStr"><is><t>{cell}</t></is>"#),
            };
            xml += &format!(r#"<c r="{column}{row}"{rest}</c>"#);
        }
        xml += "</row>";
    }
    let ranges: Vec<_> = merged
        .iter()
        .map(|range| format!(r#"<mergeCell ref="{range}"/>"#))
        .collect();
    format!(
        "{xml}</sheetData><mergeCells>{}</mergeCells></worksheet>",
        ranges.concat()
    )
}

/// Returns the files of a workbook with the given `properties`. Each sheet has a name, a state and
/// its XML. The one shared string is `shared`.
pub(super) fn parts(properties: &str, sheets: &[(&str, &str, String)]) -> Vec<(String, String)> {
    let (mut listed, mut links, mut parts) = (String::new(), String::new(), Vec::new());
    for (id, (name, state, xml)) in sheets.iter().enumerate() {
        listed += &format!(r#"<sheet name="{name}" state="{state}" r:id="s{id}"/>"#);
        links += &format!(r#"<Relationship Id="s{id}" Type="x/worksheet" Target="{id}.xml"/>"#);
        parts.push((format!("xl/{id}.xml"), xml.clone()));
    }
    let formats = FORMATS
        .map(|id| format!(r#"<xf numFmtId="{id}"/>"#))
        .concat();
    let root = r#"<Relationship Type="x/relationships/officeDocument" Target="xl/workbook.xml"/>"#;
    let others = [
        (
            "_rels/.rels",
            format!("<Relationships>{root}</Relationships>"),
        ),
        (
            "xl/_rels/workbook.xml.rels",
            format!("<Relationships>{links}</Relationships>"),
        ),
        (
            "xl/workbook.xml",
            format!("<workbook><workbookPr {properties}/><sheets>{listed}</sheets></workbook>"),
        ),
        (
            "xl/styles.xml",
            format!("<styleSheet><cellXfs>{formats}</cellXfs></styleSheet>"),
        ),
        (
            "xl/sharedStrings.xml",
            "<sst><si><t>shared</t></si></sst>".into(),
        ),
    ];
    parts.extend(others.map(|(name, xml)| (name.into(), xml)));
    parts
}

pub(super) fn packed(parts: &[(String, impl AsRef<[u8]>)]) -> Vec<u8> {
    zip(&parts
        .iter()
        .map(|(name, xml)| (name.as_str(), xml))
        .collect::<Vec<_>>())
}

fn workbook(rows: &str) -> Vec<u8> {
    packed(&parts("", &[("Sheet1", "visible", sheet(rows, &[]))]))
}

#[test]
fn a_sheet_is_read_with_the_care_of_csv() {
    assert_eq!(table(workbook(CLEAN)).is_clean().guesses, []);
    let (header, rows) = CLEAN.split_once('\n').unwrap();
    let indented = format!(",,{}", CLEAN.replace('\n', "\n,,"));
    for (text, warning) in [
        (format!("\n\n{indented}"), ""),
        (format!("Offers for May\n\n{indented}"), ""),
        (format!("{header}\n,EUR\n{rows}"), "line 2, ',EUR'"),
        (
            format!("{CLEAN}\nTotal,1189.75"),
            "line 6, 'Total,1189.75', is taken for totals",
        ),
    ] {
        table(workbook(&text)).is_clean().warns(warning);
    }
    table(compress(FileCompressionType::GZIP, &workbook(CLEAN))).is_clean();
    table(zip(&[("t.xlsx", workbook(CLEAN)), ("~$t.xlsx", vec![0])])).is_clean();
    refused(workbook(""), &[], "no rows");
}

#[test]
fn cells_keep_their_values() {
    let text = r#"n,t,b
1.234,a&#13;&#10;"b"\n, t="b"><v>1</v>
1e300, t="s"><v>0</v>, t="b"><v>0</v>
 s="4"><v>0.12</v>,C:\n;x
 t="e"><v>#DIV/0!</v>,"#;
    table(workbook(&format!("{text}z")))
        .is(
            "n:Float64 t:Utf8 b:Boolean",
            &[
                "1.234|a\r\n\"b\"\\n|true",
                "1e300|shared|false",
                "0.12|C:\\n;x|~",
                "~|z|~",
            ],
        )
        .warns("'#DIV/0!' in line 5");

    // The text `2,5` must not turn the number 1.234 into 1234.
    let mixed = workbook("id,v\n1,1.234\n2,2&#44;5\n");
    table(&mixed).warns("is text");
    table_with(&mixed, &[("decimal", ",")]).is("id:Int64 v:Float64", &["1|1.234", "2|2.5"]);
}

#[test]
fn dates_follow_the_workbooks_calendar() {
    let cell = |style, days| format!(r#" s="{style}"><v>{days}</v>"#);
    let row = |days: [f64; 4]| {
        [
            cell(1, days[0]),
            cell(1, days[1]),
            cell(2, days[2]),
            cell(3, days[3]),
        ]
        .join(",")
    };
    let rows = format!(
        "d,ts,t,span\n{}\n{}",
        row([45322.0, 45322.75, 0.375, 1.5]),
        row([59.0, 45323.0, 0.5, 0.25])
    );
    let columns = "d:Date32 ts:Timestamp(s) t:Utf8 span:Int64";
    table(workbook(&rows)).warns("").notes("as seconds").is(
        columns,
        &[
            "2024-01-31|2024-01-31T18:00:00|09:00:00|129600",
            "1900-02-28|2024-02-01T00:00:00|12:00:00|21600",
        ],
    );
    table(packed(&parts(
        r#"date1904="1""#,
        &[("Mac", "visible", sheet(&rows, &[]))],
    )))
    .is(
        columns,
        &[
            "2028-02-01|2028-02-01T18:00:00|09:00:00|129600",
            "1904-02-29|2028-02-02T00:00:00|12:00:00|21600",
        ],
    );
}

#[test]
fn a_formula_is_its_saved_result() {
    let with = |result: &str| {
        table(workbook(&format!(
            "a,b\n1,7\n2, ><f>A3*2</f>{result}\n4,9\n"
        )))
    };
    let columns = "a:Int64 b:Int64";
    with("<v>4</v>")
        .is(columns, &["1|7", "2|4", "4|9"])
        .warns("");
    with("<v></v>")
        .is(columns, &["1|7", "2|~", "4|9"])
        .warns("B3 have no saved result");
    with("<v>0</v>").warns("never have been calculated");
}

#[test]
fn a_merged_cell_counts_in_each_of_its_rows() {
    let xml = sheet(
        "Offers\n\ncity,cost\nOslo,5\n,7\n,8\nRome,6",
        &["A1:B2", "A4:A5"],
    );
    table(packed(&parts("", &[("Sheet1", "visible", xml)]))).is(
        "city:Utf8 cost:Int64",
        &["Oslo|5", "Oslo|7", "~|8", "Rome|6"],
    );
}

#[test]
fn no_sheet_with_a_table_is_left_out_unremarked() {
    let book = |sheets: &[(&'static str, &'static str, &str)]| {
        let sheets: Vec<_> = sheets.iter().map(|s| (s.0, s.1, sheet(s.2, &[]))).collect();
        packed(&parts("", &sheets))
    };
    let (may, june) = (("May", "visible", CLEAN), ("June", "visible", "a,b\n1,2"));
    let (cover, empty) = (
        ("Cover", "visible", "Offers\nby us"),
        ("Sheet3", "visible", ""),
    );
    assert_eq!(table(book(&[empty, may])).is_clean().guesses, []);
    table(book(&[cover, ("Old", "hidden", june.2), may]))
        .is_clean()
        .warns("")
        .notes("not 'Cover', 'Old'");
    table(book(&[may, june]))
        .is_clean()
        .warns("'May' is read, and not 'June'");
    table(book(&[cover, ("Old", "veryHidden", CLEAN)])).warns("not 'Old'");
    table_with(book(&[june, may]), &[("sheet", "may")])
        .is_clean()
        .warns("");
    refused(
        book(&[may, june]),
        &[("sheet", "July")],
        "has 'May', 'June'",
    );
}

#[test]
fn workbooks_and_csv_files_form_one_table() {
    let book = workbook("B,a\n0.5,1.125\n");
    try_files(&[b"a;b\n2,5;3\n", &book, &workbook("")], &[])
        .unwrap()
        .is("a:Float64 b:Float64", &["2.5|3.0", "1.125|0.5"])
        .warns("");
    try_files(&[&book, b"a,b\n1,50%\n"], &[])
        .unwrap()
        .warns("two scales");
    assert!(try_files(&[&book, b"{\"a\": 1}"], &[]).is_err());
}

#[test]
fn rows_out_of_order_are_refused() {
    let xml = sheet(CLEAN, &[]).replace("B4", "AB2");
    refused(
        packed(&parts("", &[("Sheet1", "visible", xml)])),
        &[],
        "AB2 is out of order",
    );
}
