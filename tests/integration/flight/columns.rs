//! What a client is told of each column.

use arrow_flight::IpcMessage;
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{Field, Schema};

use super::*;

const TABLE: &str = "CREATE TABLE s (x BIGINT NOT NULL, y VARCHAR, z DECIMAL(9, 2)) \
                     AS VALUES (1, 'a', 1.5), (2, NULL, NULL)";

const EMPTY_SUBQUERY: &str =
    "SELECT x, (SELECT count(*) FROM s r WHERE r.x = s.x + 1 HAVING count(*) > 0) AS n FROM s";

async fn listed_schema(client: &mut Client, table: &str) -> Schema {
    let command = CommandGetTables {
        table_name_filter_pattern: Some(table.into()),
        include_schema: true,
        ..Default::default()
    };
    let info = client.get_tables(command).await.unwrap();
    let tables = fetch(client, info).await.unwrap();
    let bytes = tables[0].column(4).as_binary::<i32>().value(0).to_vec();
    Schema::try_from(IpcMessage(bytes.into())).unwrap()
}

/// The rows are fetched too, which fails on a NULL that the schema rules out.
async fn schema(client: &mut Client, sql: &str) -> Schema {
    let info = client.execute(sql.into(), None).await.unwrap();
    let fetched = fetch(client, info.clone()).await;
    fetched.unwrap_or_else(|error| panic!("{sql}: {error}"));
    info.try_decode_schema().unwrap()
}

fn fact<'a>(field: &'a Field, key: &str) -> &'a str {
    let value = field.metadata().get(&format!("ARROW:FLIGHT:SQL:{key}"));
    value.map_or("-", String::as_str)
}

#[tokio::test]
async fn a_column_is_not_null_only_if_it_cannot_be() {
    let server = Fixture::with(&[TABLE]).await;
    let client = &mut server.client().await;
    for (sql, expected) in [
        (
            "SELECT x, y, x + 1, 1 FROM s",
            &[false, true, false, false][..],
        ),
        ("SELECT x, y FROM s SKYLINE OF x MAX", &[false, true]),
        ("SELECT count(*), max(x) FROM s WHERE x > 5", &[false, true]),
        (
            "SELECT s.x, r.x FROM s LEFT JOIN s r ON s.y = r.y",
            &[false, true],
        ),
        ("SELECT x FROM s GROUP BY ROLLUP (x)", &[true]),
        ("SELECT x, lag(x) OVER (ORDER BY x) FROM s", &[false, true]),
        ("SELECT x FROM s UNION ALL SELECT NULL", &[true]),
        (
            "SELECT v + 1 FROM (SELECT x AS v FROM s UNION SELECT NULL)",
            &[true],
        ),
        (
            "SELECT x FROM s UNION ALL BY NAME SELECT 1 AS w",
            &[true, true],
        ),
        (EMPTY_SUBQUERY, &[false, true]),
        ("SELECT unnest([x, NULL]) FROM s", &[true]),
        (
            "WITH RECURSIVE r AS (SELECT 1 AS n UNION ALL SELECT nullif(n, 1) FROM r WHERE n = 1) \
             SELECT n FROM r",
            &[true],
        ),
    ] {
        let schema = schema(client, sql).await;
        let found: Vec<_> = schema.fields().iter().map(|f| f.is_nullable()).collect();
        assert_eq!(found, expected, "{sql}");
    }
    run(
        &server.context,
        &format!("CREATE VIEW v AS {EMPTY_SUBQUERY}"),
    )
    .await;
    let view = listed_schema(client, "v").await;
    assert!(!view.field(0).is_nullable() && view.field(1).is_nullable());
}

#[tokio::test]
async fn a_column_names_its_type_and_its_table() {
    let server = Fixture::with(&[TABLE]).await;
    let client = &mut server.client().await;
    let queried = schema(client, "SELECT * FROM s SKYLINE OF x, z").await;
    let keys = "CATALOG_NAME DB_SCHEMA_NAME SCHEMA_NAME TABLE_NAME TYPE_NAME PRECISION SCALE \
                IS_AUTO_INCREMENT IS_CASE_SENSITIVE IS_READ_ONLY IS_SEARCHABLE";
    for (field, expected) in queried.fields().iter().zip([
        "datafusion public public s BIGINT 19 0 0 0 1 1",
        "datafusion public public s VARCHAR - - 0 1 1 1",
        "datafusion public public s DECIMAL 9 2 0 0 1 1",
    ]) {
        let facts: Vec<_> = keys.split(' ').map(|key| fact(field, key)).collect();
        assert_eq!(facts.join(" "), expected);
    }
    assert_eq!(listed_schema(client, "s").await, queried);

    let folder = server.folder.path().display();
    let view = format!("CREATE VIEW v AS SELECT id FROM '{folder}/part.parquet'");
    run(&server.context, &view).await;
    for (sql, expected) in [
        (
            "SELECT id, t.x AS w, -id FROM s t JOIN t s ON id = x",
            "t s -",
        ),
        ("SELECT y, count(*) FROM s GROUP BY y ORDER BY 2", "s -"),
        ("WITH t AS (SELECT x FROM s) SELECT DISTINCT x FROM t", "s"),
        ("SELECT x FROM s UNION ALL SELECT id FROM t", "-"),
        ("SELECT id FROM v", "-"),
    ] {
        let schema = schema(client, sql).await;
        let tables = schema.fields().iter().map(|f| fact(f, "TABLE_NAME"));
        assert_eq!(Vec::from_iter(tables).join(" "), expected, "{sql}");
    }
}

#[tokio::test]
async fn types_that_jdbc_cannot_read_are_widened() {
    let server = Fixture::with(&[]).await;
    let client = &mut server.client().await;
    for (stored, sent) in [
        ("Float16", "Float32"),
        ("Decimal32(5, 1)", "Decimal128(5, 1)"),
        ("Decimal64(12, 1)", "Decimal128(12, 1)"),
        ("List(Float16)", "List(Float32)"),
        (
            r#"RunEndEncoded("run_ends": non-null Int32, "values": Float64)"#,
            "Float64",
        ),
    ] {
        let batches = query(client, &format!("SELECT arrow_cast(1.5, '{stored}')")).await;
        let batches = batches.unwrap();
        assert_eq!(batches[0].column(0).data_type().to_string(), sent);
        assert_contains(&lines(&batches)[0], "1.5");
    }
}
