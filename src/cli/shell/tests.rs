//! Tests of Tab completion, which need no terminal.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::prelude::{SessionConfig, SessionContext};
use rustyline::completion::longest_common_prefix;

use super::complete::complete;
use super::sources::CompletionSources;
use crate::WithSkyline;

async fn sources() -> CompletionSources {
    let config = SessionConfig::new().with_information_schema(true);
    let context = SessionContext::new_with_config(config).with_skyline();
    for statement in [
        r#"CREATE TABLE hotels(price int, distance int, origin text, "Guest Rating" int, "order" int,
            year int, place STRUCT<latitude int>)"#,
        "CREATE VIEW \"Cities\" AS SELECT 1 AS population",
    ] {
        context.sql(statement).await.unwrap();
    }
    let remote = Schema::new(vec![Field::new("remote_column", DataType::Int8, true)]);
    let opened = BTreeMap::from([("s3://lake/t/".to_owned(), Arc::new(remote))]);
    CompletionSources::new(context.state(), opened)
}

/// Returns `text` as the editor would leave it after Tab is pressed at the `|`.
fn tabbed(text: &str, sources: &CompletionSources) -> String {
    let (left, right) = text.split_once('|').unwrap();
    let (start, offers) = complete(&format!("{left}{right}"), left.len(), sources);
    match longest_common_prefix(&offers) {
        Some(common) if offers.len() == 1 || common.len() > left.len() - start => {
            format!("{}{common}|{right}", &left[..start])
        }
        _ => text.to_owned(),
    }
}

/// Checks cases that have `[typed>completed]` at the cursor: Tab must turn `typed` into
/// `completed`.
fn check(cases: &[&str], sources: &CompletionSources) {
    for case in cases {
        let (left, rest) = case.split_once('[').unwrap();
        let (typed, rest) = rest.split_once('>').unwrap();
        let (completed, right) = rest.split_once(']').unwrap();
        let tabbed = tabbed(&format!("{left}{typed}|{right}"), sources);
        assert_eq!(tabbed, format!("{left}{completed}|{right}"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keywords_suit_their_place() {
    let cases = [
        "[sel>select ]",
        "SELECT 1; [EXP>EXPLAIN ]",
        "SELECT * [F>F]",
        "SELECT * FROM hotels [sky>skyline of ]",
        "SELECT * FROM hotels [ORD>ORDER BY ]",
        "SELECT * FROM hotels [AP>APPROX SKYLINE ]",
        "SELECT * FROM hotels APPROX [S>SKYLINE ]",
        "SELECT * FROM hotels APPROX SKYLINE [S>SAMPLE ]",
        "SELECT * FROM hotels APPROX SKYLINE 0.1 0.1 [W>WITHIN ]",
        "SELECT * FROM hotels APPROX SKYLINE 0.1 0.1 WITHIN 2 [S>SECONDS ]",
        "SELECT * FROM hotels APPROX SKYLINE 0.1 0.1 WITHIN 2 [MIL>MILLISECONDS ]",
        "SELECT * FROM hotels APPROX SKYLINE 0.1 0.1 [pe>per group ]",
        "SELECT * FROM hotels APPROX SKYLINE 0.1 0.1 PER [>GROUP ]",
        "SELECT * FROM hotels APPROX SKYLINE 0.1 0.1 PER GROUP [W>WITHIN ]",
        "SELECT * FROM hotels APPROX SKYLINE 0.1 0.1 PER GROUP WITHIN 2 [S>SECONDS ]",
        "SELECT * FROM hotels APPROX SKYLINE 0.1 0.1 WITHIN 2 SECONDS [PE>PER GROUP ]",
        "SELECT * FROM hotels APPROX SKYLINE 0.1 0.1 PER GROUP OF origin [di>diff ]",
        "SELECT * FROM hotels APPROX SKYLINE 0.1 0.1 OF price [P>PICK ]",
        "SELECT * FROM hotels APPROX SKYLINE SAMPLE 5 ROWS [P>PICK ]",
        "SELECT * FROM hotels per GROUP [B>BY ]",
        "SELECT * FROM hotels SKYLINE OF [DISTI>DISTINCT ]",
        "SELECT * FROM hotels SKYLINE OF [di>distance]",
        "SELECT * FROM hotels SKYLINE OF origin [di>diff ]",
        "SELECT * FROM hotels SKYLINE OF abs(price) MAX [TH>THEN ]",
        "SELECT * FROM hotels SKYLINE OF price [P>PICK] 3",
        "SELECT [date_tr>date_trunc(]",
        "SELECT CAST(1 AS [BIG>BIGINT ]",
        "SET [skyline.see>skyline.seed ]",
        "SET [target_part>datafusion.execution.target_partitions ]",
        "SHOW [TAB>TABLES ]",
        "SELECT 1 -- [fro>fro]",
        "SELECT\n[>    ]",
        "[\\fo>\\format ]",
        "\\format [nd>ndjson]",
    ];
    check(&cases, &sources().await);
}

#[tokio::test(flavor = "multi_thread")]
async fn names_come_from_the_whole_statement_and_get_their_quotes() {
    let cases = [
        "SELECT * FROM [ho>hotels]",
        "SELECT * FROM hotels, [ci>\"Cities\"]",
        "SELECT * FROM information_schema.[col>columns]",
        "WITH cheap AS (SELECT 1) SELECT * FROM [ch>cheap]",
        "\\d [ho>hotels]",
        "SELECT [pri>price]\nFROM\n  hotels",
        "SELECT [pri>pri]; SELECT * FROM hotels",
        "SELECT [gu>\"Guest Rating\"] FROM hotels",
        "SELECT [\"Guest R>\"Guest Rating\"] FROM hotels",
        "SELECT [\"Guest R>\"Guest Rating]\" FROM hotels",
        "SELECT [ord>\"order\"], 1 FROM hotels",
        "SELECT [ye>year] FROM hotels",
        "SELECT [or>or] FROM hotels",
        "SELECT extract(day FROM [ye>year]) FROM hotels",
        "SELECT c.[p>population] FROM hotels h JOIN \"Cities\" AS c",
        "SELECT place.[>latitude] FROM hotels",
        "SELECT 1 AS cost FROM hotels SKYLINE OF [cos>cost]",
        "SELECT * FROM (SELECT * FROM hotels) WHERE [dis>distance]",
        "SELECT [rem>remote_column] FROM 's3://lake/t/'",
        "SELECT * FROM ['s3>'s3://lake/t/']",
    ];
    check(&cases, &sources().await);
}

#[tokio::test(flavor = "multi_thread")]
async fn local_paths_complete_and_give_their_columns() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("lake")).unwrap();
    std::fs::write(folder.path().join("it's é.csv"), "Größe,b\n1,2\n").unwrap();
    let cases = [
        "SELECT * FROM '@/[l>lake/]",
        "SELECT * FROM '@/[i>it''s é.csv']",
        "SELECT * FROM '@/[it''>it''s é.csv]' WHERE a = 'b'",
        "SELECT [grö>\"Größe\"] FROM '@/it''s é.csv'",
        "SELECT [grö>\"Größe\"] FROM '@/*.csv'",
        "SELECT [grö>grö] FROM '@/absent.csv'",
        "\\i @/[i>it's é.csv]",
    ];
    let cases = cases.map(|case| case.replace('@', folder.path().to_str().unwrap()));
    check(&cases.each_ref().map(String::as_str), &sources().await);
}

#[tokio::test(flavor = "multi_thread")]
async fn tab_is_safe_at_every_place() {
    let sources = sources().await;
    for text in [
        "WITH é AS (SELECT 'a''漢', \"b\"\"\" /* c */ FROM a.b.c.d) , ) SELECT x. FROM -- é\n; SET a.b = ''",
        "  \\d  \"é\".'é",
        "\u{3000}.mode é",
        "help",
    ] {
        for end in (0..=text.len()).filter(|end| text.is_char_boundary(*end)) {
            for text in [text, &text[..end]] {
                let (start, _) = complete(text, end, &sources);
                assert!(start <= end && text.is_char_boundary(start));
            }
        }
    }
}
