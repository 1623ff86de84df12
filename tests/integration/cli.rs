//! The program's flags, output and messages.

use std::io::Read;
use std::process::Stdio;

use crate::support::program::{Run, program, program_in};
use crate::support::{assert_contains, save};

const BEST: &str = "SELECT * FROM (VALUES (1, 'a,b', 5), (2, NULL, 5), (3, 'c', 9)) t(id, name, x) SKYLINE OF x ORDER BY id";

#[test]
fn each_format_prints_the_result_and_nothing_else() {
    let script =
        format!("SET skyline.seed = 1; CREATE TABLE u(a int); INSERT INTO u VALUES (1); {BEST}");
    let printed = |format, sql: &str| {
        program()
            .args(["--format", format, "-c", sql])
            .finish()
            .output()
            .to_owned()
    };
    let rows = [
        r#"{"id":1,"name":"a,b","x":5}"#,
        r#"{"id":2,"name":null,"x":5}"#,
    ];
    assert_eq!(printed("csv", &script), "id,name,x\n1,\"a,b\",5\n2,,5\n");
    assert_eq!(printed("ndjson", &script), rows.join("\n") + "\n");
    assert_eq!(printed("json", &script), format!("[{}]\n", rows.join(",")));
    assert_contains(printed("table", &script), "| 1  | a,b  | 5 |");
    for (format, nothing) in [("csv", "a\n"), ("json", "[]\n"), ("ndjson", "")] {
        assert_eq!(printed(format, "SELECT 1 AS a WHERE false"), nothing);
    }
}

#[test]
fn scripts_run_in_order_and_stop_at_the_first_error() {
    let folder = tempfile::tempdir().unwrap();
    save(
        folder.path().join("s.sql"),
        "SELECT 2 a;\n-- a comment; no statement\nSELECT ';' a;\n\nSELECT prise;\nSELECT 4",
    );
    let finished = program_in(&folder)
        .args([
            "--format",
            "csv",
            "-c",
            "SELECT 1 a",
            "-f",
            "s.sql",
            "-c",
            "SELECT 5",
        ])
        .finish();
    assert_eq!(finished.stdout, "a\n1\na\n2\na\n;\n");
    finished.assert_refused("s.sql, line 5: No field named prise");
    program()
        .args(["-f", "absent.sql"])
        .finish()
        .assert_refused("absent.sql");
}

#[test]
fn sql_files_may_be_saved_in_any_usual_way() {
    let folder = tempfile::tempdir().unwrap();
    let text = "-- é\nSELECT 'é\né' AS a;\n";
    let utf16 = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for bytes in [
        text.into(),
        text.replace('\n', "\r").into_bytes(),
        utf16(&windows),
        windows.into_bytes(),
    ] {
        save(folder.path().join("s.sql"), bytes);
        let finished = program_in(&folder)
            .args(["--format", "ndjson", "-f", "s.sql"])
            .finish();
        assert_eq!(finished.rows()[0]["a"], "é\né");
    }
    save(folder.path().join("s.sql"), b"\xff\xfe;\0\n\0\x00\xd8");
    program_in(&folder)
        .args(["-f", "s.sql"])
        .finish()
        .assert_refused("s.sql: line 2 is not UTF-16");
}

#[test]
fn a_syntax_error_points_at_the_users_text() {
    let finished = program().sql("SELECT 1;\nSELECT * FROM t SKYLINE OF price DESC");
    finished.assert_refused("Expected: MIN, MAX, DIFF, a comma");
    finished.assert_refused(&format!(
        "\n  SELECT * FROM t SKYLINE OF price DESC\n  {}^\n",
        " ".repeat(33)
    ));
}

#[test]
fn every_run_writes_a_report_with_the_documented_keys() {
    let folder = tempfile::tempdir().unwrap();
    let sql = format!("CREATE TABLE u AS {BEST}; {BEST} LIMIT 1; SELECT 1");
    program_in(&folder)
        .args(["--report", "r.jsonl", "-c", &sql])
        .finish()
        .output();
    let lines = std::fs::read_to_string(folder.path().join("r.jsonl")).unwrap();
    let expected = r#"{"method":"exact","exact":true,"epsilon":null,"delta":null,"seed":null,"estimated_error":null,"rounds":0,"sample_rows":3,"rows_total":3,"rows_read":3,"bytes_read":null,"note":null,"warning":null,"certified_error":null,"coverage":null,"per_group":false,"versions":[],"criteria":"x MIN""#;
    let untimed = lines.lines().map(|line| {
        let (rest, seconds) = line.split_once(r#","seconds":"#).unwrap();
        assert!(seconds.trim_end_matches('}').parse::<f64>().unwrap() >= 0.0);
        rest
    });
    assert_eq!(untimed.collect::<Vec<_>>(), [expected; 2]);
}

#[test]
fn a_closed_pipe_ends_the_program_quietly() {
    let mut command = program();
    command.args([
        "--format",
        "csv",
        "-c",
        "SELECT * FROM range(1000000000000)",
    ]);
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child
        .stdout
        .take()
        .unwrap()
        .read_exact(&mut [0; 10])
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
}

#[test]
fn the_memory_limit_is_enforced() {
    let sql = "SELECT count(*) FROM (SELECT * FROM range(500000) SKYLINE OF value MIN, value MAX)";
    program()
        .args(["--memory-limit", "1m"])
        .sql(sql)
        .assert_refused("does not fit in memory");
    program()
        .args(["--memory-limit", "lots"])
        .finish()
        .assert_refused("512m");
}

#[test]
fn generate_writes_the_papers_tables() {
    let folder = tempfile::tempdir().unwrap();
    let flags = [
        "generate",
        "t",
        "--rows",
        "25k",
        "--file-rows",
        "10k",
        "--distribution",
        "anticorrelated",
    ];
    program_in(&folder).args(flags).finish().output();
    let sql = "SELECT count(DISTINCT id) n, corr(a1, a2) rho, corr(a1, a8) other FROM 't/'; SELECT * FROM 't/' LIMIT 1";
    let rows = program_in(&folder).sql(sql).rows();
    assert_eq!(rows[0]["n"], 25_000);
    assert!(
        (rows[0]["rho"].as_f64().unwrap() + 0.5).abs() < 0.02
            && rows[0]["other"].as_f64().unwrap().abs() < 0.02
    );
    // In hexadecimal. With nine numbers of 8 bytes, a row has 128.
    assert_eq!(rows[1]["padding"].as_str().unwrap().len(), 2 * 56);
    program_in(&folder)
        .args(flags)
        .finish()
        .assert_refused("not empty");
}

#[test]
fn a_pipe_gets_every_row_and_column() {
    let long = "x".repeat(300);
    let sql = format!("SELECT value, '{long}' AS long, NULL AS nothing FROM range(100)");
    let finished = program().args(["-c", &sql]).finish();
    let lines: Vec<_> = finished.output().lines().collect();
    assert_eq!(lines.len(), 104);
    assert_eq!(lines[53], format!("| 50    | {long} |         |"));
}

#[test]
fn a_value_that_cannot_be_printed_is_an_error() {
    let far = "arrow_cast(9000000000000000000 * value, 'Timestamp(s)')";
    for value in [
        far.to_owned(),
        format!("[{far}]"),
        format!("named_struct('at', {far})"),
        "arrow_cast(-9000000000000000000 * value, 'Duration(s)')".to_owned(),
        "arrow_cast(CAST(2000000000 * value AS INT), 'Date32')".to_owned(),
    ] {
        for format in ["table", "csv", "json", "ndjson"] {
            let sql = format!("SELECT {value} AS odd FROM (VALUES (0), (1), (NULL)) t(value)");
            let finished = program().args(["--format", format, "-c", &sql]).finish();
            finished.assert_refused("cannot print the column odd");
            assert_eq!(finished.stdout, "");
        }
    }
}

#[test]
fn an_unknown_column_gets_the_nearest_name_and_no_path() {
    let folder = tempfile::tempdir().unwrap();
    let make = r#"COPY (SELECT 1 id, 2 price, 3 "Guest Rating", 4 dep_delay) TO 'lake/h.parquet'"#;
    program_in(&folder).sql(make).output();
    let error = |sql: &str| {
        let sql = sql.replace('@', "'lake/h.parquet'");
        program_in(&folder).sql(&sql).stderr
    };

    for sql in [
        "SELECT prise FROM @",
        "SELECT id FROM @ WHERE prise > 1",
        "SELECT id FROM @ ORDER BY prise",
        "SELECT max(id) FROM @ GROUP BY prise",
        "SELECT id FROM @ SKYLINE OF prise",
        "SELECT id FROM @ SKYLINE OF id, abs(prise) MAX",
        "SELECT prise FROM @ SKYLINE OF id",
        "SELECT * FROM @ QUALIFY skyline(prise, 'min') OVER ()",
    ] {
        let expected = "Error: No field named prise. Did you mean price?\n";
        assert_eq!(error(sql), expected, "{sql}");
    }
    for (sql, advice) in [
        ("SELECT di FROM @", "Did you mean id?"),
        ("SELECT delay FROM @", "Did you mean dep_delay?"),
        ("SELECT guest_rating FROM @", r#"mean "Guest Rating"?"#),
        ("SELECT b.prise FROM @ a, @ b", "Did you mean b.price?"),
        ("SELECT h.price FROM @", "h.price. Did you mean price?"),
        ("SELECT 1 FROM @ WHERE id = \"Rome\"", "single quotes"),
        (
            "SELECT id FROM @ ORDER BY zone",
            r#"zone. The columns are id, price, "Guest Rating", dep_delay."#,
        ),
    ] {
        assert_contains(error(sql), advice);
    }

    let columns: Vec<_> = (0..500).map(|n| format!("{n} AS c{n}")).collect();
    let wide = error(&format!("SELECT zone FROM (SELECT {})", columns.join(",")));
    assert!(wide.len() < 200 && wide.ends_with(" more.\n"), "{wide}");
}
