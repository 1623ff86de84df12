//! CSV, JSON and Arrow files as tables. The ways of saving one file are tested in `src/text`.

use std::io::Write;
use std::process::Stdio;

use datafusion::prelude::SessionContext;
use datafusion_skyline::{SkylineContextExt, TablesOptions, WithSkyline, WithTables};
use serde_json::json;
use tempfile::TempDir;

use crate::support::program::{Run, program, program_in};
use crate::support::{assert_contains, save};

fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        save(folder.path().join(name), text);
    }
    folder
}

#[test]
fn a_sure_guess_is_a_note_and_a_doubtful_one_a_warning() {
    let folder = folder(&[("t.csv", "id;price;size\n1;10,5;1\n2;9,5;?\n")]);
    let sure = program_in(&folder).sql("SELECT id FROM 't.csv' APPROX SKYLINE 0.1 0.1 OF price");
    assert_eq!((sure.ids(), sure.stderr.as_str()), (vec![2], ""));
    for phrase in [
        "it is CSV, not Parquet",
        "separated by ';'",
        "decimal comma",
    ] {
        assert_contains(sure.reports[0].note.as_ref().unwrap(), phrase);
    }

    let doubtful = program_in(&folder).sql("SELECT id FROM 't.csv' SKYLINE OF size");
    let warning = doubtful.reports[0].warning.as_ref().unwrap();
    assert_contains(warning, "Column size has '?' in line 3");
    let plain =
        program_in(&folder).sql("SELECT id FROM 't.csv' WHERE size > 0; SELECT id FROM 't.csv'");
    for stderr in [&doubtful.stderr, &plain.stderr] {
        assert_eq!(*stderr, format!("Warning: {warning}\n"));
    }
}

#[test]
fn ranking_numbers_that_stay_text_gives_a_warning() {
    for text in [
        "id,v\n1,10 km\n2,9 km\n",
        "id,v\n1,10 days 00:00:00\n2,9 days 01:00:00\n",
    ] {
        let finished = program_in(folder(&[("t.csv", text)]).path())
            .sql("SELECT id FROM 't.csv' SKYLINE OF v");
        assert_contains(&finished.stderr, "Warning: v looks like numbers");
    }
}

#[test]
fn a_folder_has_partitions_and_files_saved_in_different_ways() {
    let folder = folder(&[
        ("t/day=1/a.csv", "id,price\n1,10\n"),
        ("t/day=2/b.TSV", "Price\tID\n9.5\t2\n"),
        ("t/day=2/about.json", "{}"),
    ]);
    let sql = "COPY (SELECT 3 id, 8 price) TO 't/day=3/c.csv.gz' STORED AS CSV OPTIONS ('format.compression' 'gzip');
        SELECT day, id, price FROM 't/' WHERE day > 1 SKYLINE OF price, day ORDER BY id;
        SELECT count(*) n, sum(day) days FROM 't/';
        SELECT id FROM 't/' WHERE day = 9 SKYLINE OF price;
        SELECT id FROM 't/*/*.csv' WHERE input_file_name() LIKE '%a.csv'";
    let finished = program_in(&folder).sql(sql);
    let expected = [
        json!({"day": 2, "id": 2, "price": 9.5}),
        json!({"day": 3, "id": 3, "price": 8.0}),
        json!({"n": 3, "days": 6}),
        json!({"id": 1}),
    ];
    assert_eq!(finished.rows(), expected);
    assert_contains(finished.reports[0].note.as_ref().unwrap(), "about.json");
}

#[test]
fn a_view_keeps_its_settings_and_sees_new_rows() {
    let folder = folder(&[("t/a.csv", "id,zip\n1,007\n")]);
    let finished = program_in(&folder).sql(
        "SET skyline.text.types = 'zip VARCHAR'; CREATE VIEW v AS SELECT * FROM 't/';
         RESET skyline.text.types; INSERT INTO 't/' VALUES (2, 8);
         SELECT zip FROM v ORDER BY id; SELECT zip FROM 't/a.csv'",
    );
    assert_eq!(
        finished.rows(),
        [
            json!({"zip": "007"}),
            json!({"zip": "8"}),
            json!({"zip": 7})
        ]
    );
}

#[test]
fn inserted_rows_are_read_back_beside_the_old_ones() {
    for (name, text, setting, written) in [
        (
            "a.jsonl",
            "{\"id\": 1, \"v\": 0.5}",
            "",
            "{\"id\":2,\"v\":2.5}\n",
        ),
        (
            "a.txt",
            "[{\"id\": 1, \"v\": 0.5}]",
            "",
            "{\"id\":2,\"v\":2.5}\n",
        ),
        ("a.txt", "id|v\n1|0.5\n", "", "id|v\n2|2.5\n"),
        ("a.tsv", "id\tv\n1\t0.5\n", "", "id\tv\n2\t2.5\n"),
        ("a.csv", "id;v\n1;0,5\n", "", "id,v\n2,2.5\n"),
        (
            "a.csv",
            "id^v\n1^0.5\n",
            "SET skyline.text.delimiter = '^';",
            "id^v\n2^2.5\n",
        ),
        (
            "a.csv",
            "id,v\n1,0.5\n",
            "SET skyline.text.types = 'v DOUBLE';",
            "id,v\n2,2.5\n",
        ),
    ] {
        let folder = folder(&[(&format!("t/k=1/{name}"), text)]);
        let sql = format!(
            "{setting} INSERT INTO 't/' VALUES (2, 2.5, 7); SELECT sum(v) v, sum(k) k FROM 't/'"
        );
        assert_eq!(
            program_in(&folder).sql(&sql).rows(),
            [json!({"v": 3.0, "k": 8})],
            "{text}"
        );

        let mut files = std::fs::read_dir(folder.path().join("t/k=7")).unwrap();
        let new = files.next().unwrap().unwrap().path();
        assert_eq!(new.extension(), std::path::Path::new(name).extension());
        assert_eq!(std::fs::read_to_string(new).unwrap(), written);
    }

    let folder = folder(&[("t/a.csv", "id\n1\n2\n")]);
    program_in(&folder)
        .sql("SET skyline.text.footer = 1; INSERT INTO 't/' VALUES (3)")
        .assert_refused("skyline.text.footer");
    program_in(&folder)
        .sql("INSERT INTO 't/a.csv' VALUES (3)")
        .assert_refused("one file");
}

#[test]
fn a_folders_key_that_hides_other_values_gets_a_warning() {
    let folder = folder(&[
        ("t/m=01/k=a/f.csv", "id,m,k\n1,1,a\n2,1,b\n"),
        ("t/m=02/k=b/f.csv", "id,m,k\n3,2,b\n"),
    ]);
    let finished = program_in(&folder)
        .sql("SELECT id FROM 't/' WHERE m = '01' SKYLINE OF id; SELECT id FROM 't/' WHERE k = 'b' SKYLINE OF id");
    assert_eq!(
        (finished.ids(), &finished.reports[0].warning),
        (vec![1, 3], &None)
    );
    assert_contains(
        finished.reports[1].warning.as_ref().unwrap(),
        "k=a/f.csv, though that file has 'b'",
    );
}

#[test]
fn one_line_of_json_lines_is_a_row_though_it_looks_like_a_table() {
    let text = r#"{"n": {"0": 5, "1": 6}}"#;
    let folder = folder(&[("t.json", text), ("t.jsonl", text)]);
    let finished = program_in(&folder)
        .sql("SELECT count(*) n FROM 't.json'; SELECT count(*) n FROM 't.jsonl'");
    assert_eq!(finished.rows(), [json!({"n": 2}), json!({"n": 1})]);
}

#[test]
fn a_doubtful_layout_is_told_even_if_the_query_finds_no_column() {
    program_in(folder(&[("t.json", r#"{"data": [{"cost": 1}]}"#)]).path())
        .sql("SELECT * FROM 't.json' SKYLINE OF cost")
        .assert_refused("skyline.text.records");
}

#[test]
fn a_file_of_any_name_is_known_by_its_content() {
    let folder = folder(&[
        ("a.dat", "id\n1\n"),
        ("b", "[{\"id\": 2}]"),
        ("c.dat", "id,x\n1,2\n3\n"),
    ]);
    let finished = program_in(&folder).sql(
        "CREATE TABLE b AS SELECT 3 id; COPY b TO 'd.feather' STORED AS ARROW;
         SELECT id FROM 'a.dat'; SELECT id FROM './b'; SELECT id FROM 'd.feather'",
    );
    assert_eq!(finished.ids(), [1, 2, 3]);
    program_in(&folder)
        .sql("SELECT * FROM 'c.dat'")
        .assert_refused("line 3");
}

#[test]
fn standard_input_is_a_table_for_the_whole_session() {
    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(b"id;price\n1;10\n2;9,5\n").unwrap();
    drop(writer);
    let scratch = tempfile::tempdir().unwrap();
    let finished = (program().stdin(reader).env("TMPDIR", scratch.path())).sql(
        "SELECT id FROM '-' SKYLINE OF price; SELECT id FROM '/dev/stdin' SKYLINE OF price MAX",
    );
    assert_eq!(finished.ids(), [1, 2]);
    assert_eq!(std::fs::read_dir(&scratch).unwrap().count(), 0);
    program()
        .stdin(Stdio::null())
        .sql("SELECT * FROM '-'")
        .assert_refused("nothing came");
}

#[test]
fn an_external_table_is_read_by_datafusions_rules() {
    let folder = folder(&[("t.csv", "id;price\n1; NA\n")]);
    let finished = program_in(&folder).sql(
        "SET skyline.text.header = false;
         CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 't.csv' OPTIONS ('format.delimiter' ';'); SELECT * FROM t",
    );
    assert_eq!(finished.rows(), [json!({"id": 1, "price": " NA"})]);
}

#[test]
fn a_script_may_be_in_any_ordinary_encoding() {
    let sql = "SELECT 'Malmö, Genève' AS city";
    let utf16: Vec<u8> = sql.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin: Vec<u8> = sql.chars().map(|c| c as u8).collect();
    for (bytes, is_guess) in [(utf16, false), (latin, true)] {
        let folder = tempfile::tempdir().unwrap();
        save(folder.path().join("q.sql"), bytes);
        let finished = program_in(&folder).args(["-f", "q.sql"]).finish();
        assert_contains(finished.output(), "Malmö, Genève");
        assert_eq!(finished.stderr.contains("windows-1252"), is_guess);
    }
}

#[tokio::test]
async fn an_embedder_gets_the_same_rows_and_warnings() {
    let folder = folder(&[("t.csv", "name,price\na,10\nb,5\nTotal,15\n")]);
    let context = SessionContext::new()
        .with_skyline()
        .with_tables(TablesOptions::default());
    let sql = format!(
        "SELECT * FROM '{}/t.csv' SKYLINE OF price MAX",
        folder.path().display()
    );
    let all = context.sql_with_skyline(&sql).await.unwrap();
    let batches = all.collect().await.unwrap();
    datafusion::assert_batches_eq!(
        [
            "+------+-------+",
            "| name | price |",
            "+------+-------+",
            "| a    | 10    |",
            "+------+-------+"
        ],
        &batches
    );
    assert_contains(
        context.take_skyline_reports()[0].warning.as_ref().unwrap(),
        "totals",
    );
}

#[test]
fn infinities_are_printed_as_strings_and_read_back_as_numbers() {
    for kind in ["Float64", "Float32", "Float16"] {
        let sql = format!(
            "SELECT x, named_struct('v', [x]) s, map(['k'], [x]) m, arrow_cast(x, 'Dictionary(Int8, {kind})') d
             FROM (SELECT arrow_cast(column1::DOUBLE, '{kind}') x FROM (VALUES ('-inf'), ('inf'), ('NaN'), ('0.5'), (NULL)))"
        );
        let values = json!(["-Infinity", "Infinity", "NaN", 0.5, null]);
        let row = |x| json!({"x": x, "s": {"v": [x]}, "m": {"k": x}, "d": x});
        let expected: Vec<_> = values.as_array().unwrap().iter().map(row).collect();
        let lines = program().sql(&sql);
        assert_eq!(lines.rows(), expected);

        let array = program().args(["--format", "json", "-c", &sql]).finish();
        let first = lines.output().lines().next().unwrap();
        let folder = folder(&[("all.json", array.output()), ("first.jsonl", first)]);
        let back = program_in(&folder)
            .sql("SELECT * FROM 'all.json'; SELECT -x a, -s['v'][1] b FROM 'first.jsonl'");
        assert_eq!(back.rows()[..5], expected);
        assert_eq!(back.rows()[5], json!({"a": "Infinity", "b": "Infinity"}));
    }
}
