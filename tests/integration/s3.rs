//! The program against a real S3 server, with and without faults.

use std::time::Duration;

use crate::support::points::{self, Point};
use crate::support::program::Run;
use crate::support::s3::{Fault, Server};
use crate::support::{encode, layout};

const KEY: &str = "t/part 0%.parquet";
const EXACT: &str = "SELECT id FROM 's3://lake/t/' SKYLINE OF a, b";
const APPROX: &str =
    "SET skyline.seed = 1; SET datafusion.execution.parquet.metadata_size_hint = 8;
    SELECT id FROM 's3://lake/t/' APPROX SKYLINE 0.2 0.05 OF a, b";

fn file(points: &[Point]) -> Vec<u8> {
    encode(&points::table(points), layout(10_000, 250))
}

fn lake() -> (Server, Vec<Point>) {
    let (server, points) = (Server::start(), points::uniform(50_000, 1));
    server.put(KEY, file(&points));
    server.put("t/_SUCCESS", b"{}".to_vec());
    (server, points)
}

#[test]
fn a_lake_on_s3_is_sampled_by_the_page() {
    let (server, points) = lake();
    assert_eq!(server.program().sql(EXACT).ids(), points::front(&points, 2));
    let by_name = server
        .program()
        .sql(&format!("SELECT id FROM 's3://lake/{KEY}' SKYLINE OF a, b"));
    assert_eq!(by_name.ids(), points::front(&points, 2));

    server.take_bytes();
    let sampled = server.program().sql(APPROX).ids();
    assert!(points::error(&sampled, &points, &points, 2) <= 0.2);
    assert!(server.take_bytes() < file(&points).len() / 8);
}

#[test]
fn a_missing_bucket_or_key_is_named() {
    let server = Server::start();
    for path in [
        "s3://absent/t/",
        "s3://lake/absent/",
        "s3://lake/absent.parquet",
    ] {
        server
            .program()
            .sql(&format!("SELECT * FROM '{path}' SKYLINE OF a"))
            .assert_refused(path);
    }
}

#[test]
fn passing_faults_change_no_answer() {
    let (server, _) = lake();
    let expected = [EXACT, APPROX].map(|sql| server.program().sql(sql).ids());
    for fault in [
        Fault::Status(500),
        Fault::Status(503),
        Fault::Cut,
        Fault::Delay(Duration::from_millis(200)),
    ] {
        for (sql, expected) in [EXACT, APPROX].iter().zip(&expected) {
            let fault = fault.clone();
            server.inject(move |read| {
                if read % 7 == 3 {
                    fault.clone()
                } else {
                    Fault::None
                }
            });
            assert_eq!(&server.program().sql(sql).ids(), expected);
        }
    }
}

#[test]
fn a_lasting_fault_is_an_error_that_names_the_file() {
    let (server, _) = lake();
    for fault in [Fault::Status(503), Fault::Status(403)] {
        server.inject(move |read| if read > 5 { fault.clone() } else { Fault::None });
        let mut program = server.program();
        program
            .env("SKYLINE_RETRY_SECONDS", "1")
            .sql(APPROX)
            .assert_refused(KEY);
    }
}

#[test]
fn a_run_of_throttling_and_a_listing_cut_short_are_outlasted() {
    let (server, points) = lake();
    // More than the tries that `object_store` would make of one request.
    server.inject(|read| {
        if read < 11 {
            Fault::Status(503)
        } else {
            Fault::None
        }
    });
    server.cut_next_listing();
    assert_eq!(server.program().sql(EXACT).ids(), points::front(&points, 2));
}

#[test]
fn a_name_that_an_object_has_is_no_pattern() {
    let (server, points) = (Server::start(), points::uniform(100, 1));
    for key in ["a[1].parquet", "d[1]/0.parquet"] {
        server.put(key, file(&points));
        server.put(&key.replace(['[', ']'], ""), file(&[[-1.0; 3]]));
    }
    let best = |path| {
        server
            .program()
            .sql(&format!(
                "SELECT id FROM 's3://lake/{path}' SKYLINE OF a, b"
            ))
            .ids()
    };
    assert_eq!(best("a[1].parquet"), points::front(&points, 2));
    assert_eq!(best("d[1]/"), points::front(&points, 2));
    assert_eq!(best("a[12].parquet"), [0]);
}

#[test]
fn a_file_deleted_or_replaced_during_a_query_is_named() {
    let (server, points) = lake();
    // Other rows, but the same size.
    let replacement = file(&points::uniform(points.len(), 2));
    for (sql, change) in [
        (EXACT, None),
        (EXACT, Some(replacement.clone())),
        (APPROX, Some(replacement)),
    ] {
        server.put(KEY, file(&points));
        server.inject(move |read| {
            if read == 5 {
                Fault::Change(KEY, change.clone())
            } else {
                Fault::None
            }
        });
        let finished = server.program().sql(sql);
        finished.assert_refused(KEY);
        assert_eq!(finished.stdout, "");
    }
}
