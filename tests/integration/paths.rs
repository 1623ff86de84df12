//! Tables by path, on the files and folders that people have.

use tempfile::TempDir;

use crate::support::program::{Finished, Run, program_in};
use crate::support::{assert_contains, save};

/// Each file is a query's result.
fn lake(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let copies = files
        .iter()
        .enumerate()
        .map(|(n, (_, query))| format!("COPY ({query}) TO '{n}.parquet';"));
    program_in(&folder)
        .sql(&copies.collect::<String>())
        .output();
    for (n, (name, _)) in files.iter().enumerate() {
        let written = folder.path().join(format!("{n}.parquet"));
        save(folder.path().join(name), std::fs::read(&written).unwrap());
        std::fs::remove_file(written).unwrap();
    }
    folder
}

fn all_ids(folder: &TempDir, path: &str) -> Finished {
    program_in(folder).sql(&format!(
        "SELECT id FROM '{path}' SKYLINE OF id MIN, id MAX"
    ))
}

#[test]
fn a_folder_is_all_the_data_under_it() {
    let folder = lake(&[
        ("my lake 100%/a b%20.parquet", "SELECT 1 id"),
        ("my lake 100%/deeper/c.parquet", "SELECT 2 id"),
        ("my lake 100%/empty.parquet", "SELECT 3 id WHERE false"),
        ("my lake 100%/_temporary/d.parquet", "SELECT 4 id"),
        ("athena/0001_0", "SELECT 5 id"),
    ]);
    for name in [
        "my lake 100%/_SUCCESS",
        "my lake 100%/.a.parquet.crc",
        "my lake 100%/README.md",
        "athena/_SUCCESS",
    ] {
        save(folder.path().join(name), "not Parquet");
    }
    for (path, ids) in [
        ("my lake 100%/", &[1, 2][..]),
        ("my lake 100%", &[1, 2]),
        ("my lake 100%/*.parquet", &[1]),
        ("my lake 100%/*/*.parquet", &[2]),
        ("my lake 100%/*/", &[2]),
        ("my lake 100%/a b%20.parquet", &[1]),
        ("my lake 100%/empty.parquet", &[]),
        ("athena/../athena/", &[5]),
    ] {
        assert_eq!(all_ids(&folder, path).ids(), ids, "{path}");
    }
}

#[test]
fn files_may_differ_in_column_order_added_columns_and_widened_types() {
    let folder = lake(&[
        ("t/1.parquet", "SELECT 1 id, 5::INT a, 2.5::FLOAT b"),
        (
            "t/2.parquet",
            "SELECT 1.5 b, 2 id, 6000000000 a, 'new' added",
        ),
        ("t/3.parquet", "SELECT 3 id, 7::TINYINT a, 3 b"),
        ("u/1.parquet", "SELECT 1 id"),
        ("u/2.parquet", "SELECT 'x' id"),
    ]);
    let finished = program_in(&folder).sql("SELECT * FROM 't/' SKYLINE OF a, b ORDER BY id");
    let expected = [
        r#"{"id":1,"a":5,"b":2.5,"added":null}"#,
        r#"{"id":2,"a":6000000000,"b":1.5,"added":"new"}"#,
    ];
    assert_eq!(finished.output().lines().collect::<Vec<_>>(), expected);
    all_ids(&folder, "u/").assert_refused("u/2.parquet");
}

#[test]
fn folders_named_key_equals_value_give_columns() {
    let folder = lake(&[
        ("t/year=9/city=Oslo/f.parquet", "SELECT 1 id"),
        ("t/year=10/city=New%20York/f.parquet", "SELECT 2 id"),
        (
            "t/year=10/city=__HIVE_DEFAULT_PARTITION__/f.parquet",
            "SELECT 3 id",
        ),
        ("u/year=1/f.parquet", "SELECT 1 id"),
        ("u/f.parquet", "SELECT 2 id"),
    ]);
    for path in ["t/", "t/*.parquet", "t/*/*/*.parquet"] {
        let rows = program_in(&folder)
            .sql(&format!("SELECT * FROM '{path}' SKYLINE OF year MAX, city"))
            .rows();
        assert_eq!(
            rows,
            [serde_json::json!({"id": 2, "year": 10, "city": "New York"})]
        );
    }
    all_ids(&folder, "u/").assert_refused("partitioned");
}

#[test]
fn partition_values_with_fractions_are_numbers() {
    let folder = lake(&[
        ("t/r=9/v=1.1/f.parquet", "SELECT 1 id"),
        ("t/r=9.5/v=1.10/f.parquet", "SELECT 2 id"),
        ("t/r=10.0/v=1.2/f.parquet", "SELECT 3 id"),
        ("t/r=1.0E-7/v=1.2/f.parquet", "SELECT 4 id"),
        ("t/r=NULL/v=1.2/f.parquet", "SELECT 5 id"),
    ]);
    let ids = |rest: &str| {
        program_in(&folder)
            .sql(&format!("SELECT id FROM 't/' {rest}"))
            .ids()
    };
    assert_eq!(ids("WHERE r > 9"), [2, 3]);
    assert_eq!(ids("WHERE r = '9.5'"), [2]);
    assert_eq!(ids("SKYLINE OF r MAX"), [3]);
    assert_eq!(ids("SKYLINE OF r MIN"), [4]);
    assert_eq!(ids("WHERE v = '1.10'"), [2]);
}

#[test]
fn a_folders_key_that_hides_other_values_gets_a_warning() {
    let folder = lake(&[
        (
            "t/m=01/day=2024-01-31/k=1/f.parquet",
            "SELECT 1 id, 1 m, DATE '2024-01-31' AS day, 1 k",
        ),
        (
            "t/m=02/day=2024-02-01/k=2/f.parquet",
            "SELECT 2 id, 2 m, DATE '2024-02-01' AS day, unnest([2, 5]) k",
        ),
    ]);
    let finished = program_in(&folder).sql(
        "SELECT id FROM 't/' SKYLINE OF day, m DIFF; SELECT id FROM 't/' WHERE k = 5 SKYLINE OF id",
    );
    assert_eq!(finished.reports[0].warning, None);
    let warning = finished.reports[1].warning.as_ref().unwrap();
    assert_contains(warning, "k=2/f.parquet, though that file has '5'");
}

#[test]
fn times_of_day_compare_in_any_unit() {
    let time = |id, time, unit| format!("SELECT {id} id, arrow_cast(TIME '{time}', '{unit}') t");
    for unit in ["Time64(Microsecond)", "Time32(Millisecond)"] {
        let folder = lake(&[
            ("t/1.parquet", &time(1, "09:00", unit)),
            ("t/2.parquet", &time(2, "13:00", unit)),
        ]);
        for rest in [
            "WHERE t > TIME '12:00'",
            "WHERE TIME '12:00' < t SKYLINE OF t",
            "WHERE t BETWEEN TIME '12:00' AND TIME '14:00' SKYLINE OF t",
            "WHERE t IN (TIME '13:00', TIME '09:00:00.000000001')",
            "WHERE t IS DISTINCT FROM TIME '09:00'",
            "SKYLINE OF (t = TIME '13:00') MAX",
        ] {
            assert_eq!(
                program_in(&folder)
                    .sql(&format!("SELECT id FROM 't/' {rest}"))
                    .ids(),
                [2],
                "{rest}"
            );
        }
    }
}

#[test]
fn a_duration_compares_with_an_interval_of_days() {
    let stay = |id, end| {
        format!(
            "SELECT {id} id, TIMESTAMP '2020-01-01' t, TIMESTAMP '{end}' - TIMESTAMP '2020-01-01' d"
        )
    };
    let folder = lake(&[
        ("t/1.parquet", &stay(1, "2020-01-01 05:00:00")),
        ("t/2.parquet", &stay(2, "2020-01-04 00:00:00")),
    ]);
    for rest in [
        "WHERE d > INTERVAL '1 day'",
        "WHERE INTERVAL '1 day' + INTERVAL '1 hour' < d SKYLINE OF d",
        "WHERE (t + d) - t BETWEEN INTERVAL '2 days' AND INTERVAL '1 month'",
        "WHERE d IN (INTERVAL '3 days', INTERVAL '6 hours')",
        "SKYLINE OF (d = INTERVAL '3 days') MAX",
    ] {
        let run = program_in(&folder).sql(&format!("SELECT id FROM 't/' {rest}"));
        assert_eq!(run.ids(), [2], "{rest}");
    }
}

#[test]
fn a_table_or_a_view_may_have_the_name_of_a_folder() {
    let folder = lake(&[("t/1.parquet", "SELECT 1 id")]);
    for what in ["TABLE", "TABLE IF NOT EXISTS", "VIEW"] {
        let create = format!("CREATE {what} t AS SELECT id + 1 AS id FROM 't/'");
        let run = program_in(&folder).sql(&format!("{create}; SELECT id FROM t"));
        assert_eq!(run.ids(), [2], "{what}");
    }
    program_in(&folder)
        .sql("CREATE TABLE t(id INT); CREATE VIEW t AS SELECT 1")
        .assert_refused("already exists");
}

#[test]
fn a_missing_or_truncated_file_is_named() {
    let folder = lake(&[
        ("t/good.parquet", "SELECT 1 id"),
        ("t/short.parquet", "SELECT 2 id"),
    ]);
    let short = folder.path().join("t/short.parquet");
    save(&short, &std::fs::read(&short).unwrap()[..100]);
    for path in ["absent.parquet", "absent/", "t/*.csv"] {
        all_ids(&folder, path).assert_refused(path);
    }
    all_ids(&folder, "t/").assert_refused("short.parquet");
    for columns in ["", "(id BIGINT)"] {
        let sql = format!(
            "CREATE EXTERNAL TABLE t{columns} STORED AS PARQUET LOCATION 't/'; SELECT * FROM t SKYLINE OF id"
        );
        program_in(&folder)
            .sql(&sql)
            .assert_refused("short.parquet");
    }
}

#[test]
fn a_file_rewritten_or_added_between_queries_is_seen() {
    let folder = lake(&[("t/1.parquet", "SELECT 10 id")]);
    let best = "SELECT * FROM t SKYLINE OF id";
    let finished = program_in(&folder).sql(&format!(
        "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 't/'; {best};
         COPY (SELECT 20 id) TO 't/1.parquet'; {best}; COPY (SELECT 5 id) TO 't/2.parquet'; {best}"
    ));
    assert_eq!(finished.output(), "{\"id\":10}\n{\"id\":20}\n{\"id\":5}\n");
}
