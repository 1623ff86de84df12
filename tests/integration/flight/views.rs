//! Temporary views, and the `SHOW` statements that must give away nothing of the server's.

use arrow_flight::sql::{ProstMessageExt, TicketStatementQuery};
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::ipc::convert::try_schema_from_ipc_buffer;
use prost::Message;

use super::*;

async fn answer(client: &mut Client, sql: &str) -> Vec<String> {
    let batches = query(client, sql).await;
    lines(&batches.unwrap_or_else(|error| panic!("{sql}: {error}")))
}

/// The schema of each view that `GetTables` lists, by name.
async fn listed_views(client: &mut Client) -> Vec<(String, Schema)> {
    let command = CommandGetTables {
        table_types: vec!["VIEW".into()],
        include_schema: true,
        ..Default::default()
    };
    let info = client.get_tables(command).await.unwrap();
    let batch = fetch(client, info).await.unwrap().remove(0);
    let schemas = batch.column(4).as_binary::<i32>().iter().flatten();
    let schemas = schemas.map(|bytes| try_schema_from_ipc_buffer(bytes).unwrap());
    let names = lines(&[batch.project(&[2]).unwrap()]);
    names.into_iter().zip(schemas).collect()
}

#[tokio::test]
async fn a_view_is_read_and_listed_by_its_client_alone() {
    let server = Fixture::with(&[]).await;
    let (client, other) = (&mut server.client().await, &mut server.client().await);
    answer(
        client,
        "CREATE TEMPORARY VIEW best AS SELECT * FROM t SKYLINE OF a, b",
    )
    .await;
    let sql = "CREATE TEMP VIEW Ids (n) AS SELECT id FROM best";
    client.execute_update(sql.into(), None).await.unwrap();
    let front = points::front(&server.points, 2);
    let rows = query(client, "SELECT n FROM public.ids").await.unwrap();
    assert_eq!(first_column(&rows), front);

    let views = listed_views(client).await;
    assert_eq!(Vec::from_iter(views.iter().map(|v| &v.0)), ["best", "ids"]);
    let column = views[1].1.field_with_name("n").unwrap();
    assert_eq!(column.metadata()["ARROW:FLIGHT:SQL:TABLE_NAME"], "ids");
    assert_contains(answer(client, "SHOW TABLES").await.concat(), "ids VIEW");
    assert_contains(
        answer(client, "SHOW COLUMNS FROM ids").await.concat(),
        "ids n",
    );
    assert_contains(answer(client, "SHOW CREATE VIEW ids").await.concat(), sql);

    assert_eq!(refusal(other, "SELECT * FROM best").await, Code::NotFound);
    assert_eq!(refusal(other, "DROP VIEW best").await, Code::NotFound);
    assert!(listed_views(other).await.is_empty());
    assert!(!server.context.table_exist("best").unwrap());

    // A ticket carries its views, and leaves none behind on the connection that redeems it.
    let info = client.execute("SELECT * FROM ids".into(), None).await;
    assert_eq!(
        first_column(&fetch(other, info.unwrap()).await.unwrap()),
        front
    );
    assert!(listed_views(other).await.is_empty());

    let closed = client
        .inner_mut()
        .do_action(Action::new("CloseSession", ""));
    closed.await.unwrap();
    assert_eq!(refusal(client, "SELECT * FROM best").await, Code::NotFound);
}

#[tokio::test]
async fn views_are_replaced_and_dropped() {
    let server = Fixture::with(&["CREATE VIEW theirs AS SELECT 1"]).await;
    let client = &mut server.client().await;
    for sql in [
        "CREATE TEMP VIEW IF NOT EXISTS low AS SELECT 1 AS x",
        "CREATE TEMP VIEW IF NOT EXISTS low AS SELECT 2 AS x",
        "CREATE TEMP VIEW high AS SELECT x + 10 AS x FROM low",
        "DROP VIEW IF EXISTS absent",
    ] {
        answer(client, sql).await;
    }
    assert_eq!(answer(client, "SELECT * FROM high").await, ["11"]);
    answer(client, "CREATE OR REPLACE TEMP VIEW low AS SELECT 3 AS x").await;
    for (sql, code) in [
        ("CREATE TEMP VIEW low AS SELECT 4", Code::AlreadyExists),
        (
            "CREATE OR REPLACE TEMP VIEW t AS SELECT 4",
            Code::AlreadyExists,
        ),
        (
            "CREATE OR REPLACE TEMP VIEW low AS SELECT * FROM high",
            Code::InvalidArgument,
        ),
        (
            "CREATE OR REPLACE TEMP VIEW low AS SELECT nope FROM t",
            Code::InvalidArgument,
        ),
        (
            "CREATE TEMP VIEW twice AS SELECT * FROM low, high",
            Code::InvalidArgument,
        ),
        ("CREATE TEMP VIEW open AS SELECT $1", Code::InvalidArgument),
        (
            "CREATE TEMP VIEW \"it's\" AS SELECT 1",
            Code::InvalidArgument,
        ),
        ("CREATE TEMP VIEW nowhere.v AS SELECT 1", Code::NotFound),
        ("CREATE VIEW lasting AS SELECT 1", Code::PermissionDenied),
        (
            "EXPLAIN CREATE TEMP VIEW v AS SELECT 1",
            Code::PermissionDenied,
        ),
        ("DROP VIEW IF EXISTS theirs", Code::PermissionDenied),
        ("DROP VIEW low", Code::FailedPrecondition),
    ] {
        assert_eq!(refusal(client, sql).await, code, "{sql}");
    }
    assert_eq!(answer(client, "SELECT * FROM high").await, ["13"]);
    answer(client, "DROP VIEW low CASCADE").await;
    assert_eq!(refusal(client, "SELECT * FROM high").await, Code::NotFound);
}

#[tokio::test]
async fn a_view_follows_its_table_and_keeps_its_schema() {
    let server = Fixture::with(&[
        "CREATE TABLE s AS VALUES (1)",
        "CREATE SCHEMA other",
        "CREATE TABLE other.s AS VALUES (7)",
    ])
    .await;
    let client = &mut server.client().await;
    answer(client, "CREATE TEMP VIEW v AS SELECT * FROM s").await;
    run(
        &server.context,
        "CREATE OR REPLACE TABLE s AS VALUES (2, 3)",
    )
    .await;
    client.set_header("skyline-schema", "other");
    assert_eq!(answer(client, "SELECT * FROM public.v, s").await, ["2 3 7"]);
}

#[tokio::test]
async fn all_uses_of_a_view_see_one_sample() {
    let server = Fixture::with(&[]).await;
    let client = &mut server.client().await;
    answer(client, &format!("CREATE TEMP VIEW drawn AS {SAMPLED}")).await;
    answer(client, "CREATE TEMP VIEW again AS SELECT * FROM drawn").await;
    let sql = "SELECT * FROM drawn EXCEPT SELECT * FROM again";
    assert!(answer(client, sql).await.is_empty());
}

#[tokio::test]
async fn views_are_bounded_in_number_bytes_and_expansion() {
    let server = Fixture::with(&[]).await;
    let create = |number: usize, query: &str| format!("CREATE TEMP VIEW v{number} AS {query}");
    let long = format!("SELECT '{}' AS x", "x".repeat(60_000));
    for (query, most) in [("SELECT 1", 100), (&long, 17)] {
        let client = &mut server.client().await;
        for number in 0..most {
            answer(client, &create(number, query)).await;
        }
        let last = create(most, query);
        assert_eq!(refusal(client, &last).await, Code::FailedPrecondition);
        answer(client, "DROP VIEW v0").await;
        answer(client, &last).await;
    }

    // Each view has twice the plan of the one before.
    let client = &mut server.client().await;
    answer(client, &create(0, "SELECT 1")).await;
    let doubled = |n: usize| {
        create(
            n + 1,
            &format!("SELECT * FROM v{n} UNION ALL SELECT * FROM v{n}"),
        )
    };
    for number in 0..6 {
        answer(client, &doubled(number)).await;
    }
    assert_eq!(answer(client, "SELECT count(*) FROM v6").await, ["64"]);
    assert_contains(query(client, &doubled(6)).await.unwrap_err(), "too complex");
}

#[tokio::test]
async fn a_view_reaches_nothing_that_a_query_cannot() {
    let server = Fixture::with(&[]).await;
    let (client, folder) = (&mut server.client().await, server.folder.path().display());
    for (query, code) in [
        (
            &*format!("SELECT * FROM '{folder}/part.parquet'"),
            Code::NotFound,
        ),
        (
            "SELECT * FROM information_schema.views",
            Code::PermissionDenied,
        ),
        (
            "SELECT (SELECT max(value) FROM information_schema.df_settings)",
            Code::PermissionDenied,
        ),
        ("SELECT * INTO u FROM t", Code::PermissionDenied),
    ] {
        let sql = format!("CREATE TEMP VIEW v AS {query}");
        assert_eq!(refusal(client, &sql).await, code, "{sql}");

        // The same view is refused when it arrives in a ticket that the server did not issue.
        let view = [&sql, "v", "datafusion", "public", "datafusion", "public"];
        let view = (1..).zip(view).flat_map(|(n, text)| field(n, text.into()));
        let handle = [field(1, "SELECT * FROM v".into()), field(4, view.collect())];
        let statement_handle = handle.concat().into();
        let ticket = TicketStatementQuery { statement_handle }.as_any();
        let error = client.do_get(Ticket::new(ticket.encode_to_vec())).await;
        let error = match error {
            Ok(rows) => rows.try_collect::<Vec<_>>().await.unwrap_err(),
            Err(error) => error,
        };
        assert_contains(error, "this server");
    }

    // The private tables are as private by their short names.
    client.set_header("skyline-schema", "information_schema");
    for sql in [
        "SELECT * FROM views",
        "SELECT * FROM df_settings",
        "CREATE TEMP VIEW public.v AS SELECT * FROM views",
    ] {
        assert_eq!(refusal(client, sql).await, Code::PermissionDenied, "{sql}");
    }
}

/// Encodes field `number` of a protobuf message.
fn field(number: u32, bytes: Vec<u8>) -> Vec<u8> {
    let mut encoded = Vec::new();
    prost::encoding::bytes::encode(number, &bytes, &mut encoded);
    encoded
}

#[tokio::test]
async fn a_definition_has_columns_and_no_location_option_or_query() {
    let server = Fixture::with(&[
        "CREATE TABLE k (x INT NOT NULL, \"Y\" DECIMAL(9, 2), z TIMESTAMP(3), l INT[], PRIMARY KEY (x))",
        "CREATE VIEW v AS SELECT x FROM k WHERE x <> 12345",
    ])
    .await;
    let (client, folder) = (&mut server.client().await, server.folder.path().display());
    let external = format!(
        "CREATE EXTERNAL TABLE e (id BIGINT) STORED AS PARQUET LOCATION '{folder}/' \
         OPTIONS ('format.created_by' 'secret')"
    );
    run(&server.context, &external).await;
    for (name, kind, columns) in [
        ("e", "TABLE", r#""id" BIGINT"#),
        ("v", "VIEW", r#""x" INTEGER NOT NULL"#),
        (
            "k",
            "TABLE",
            r#""x" INTEGER NOT NULL, "Y" DECIMAL(9, 2), "z" TIMESTAMP(3), "l" INTEGER[], PRIMARY KEY ("x")"#,
        ),
    ] {
        let expected =
            format!("datafusion public {name} CREATE {kind} datafusion.public.{name} ({columns})");
        assert_eq!(
            answer(client, &format!("SHOW CREATE TABLE {name}")).await,
            [expected]
        );
    }
    let path = format!("SHOW CREATE TABLE \"{folder}/part.parquet\"");
    assert_eq!(refusal(client, &path).await, Code::NotFound);
    let explained = "EXPLAIN ANALYZE SHOW CREATE TABLE e";
    assert_eq!(refusal(client, explained).await, Code::PermissionDenied);
}

#[tokio::test]
async fn functions_are_listed_with_descriptions() {
    let server = Fixture::with(&[]).await;
    let client = &mut server.client().await;
    let ours = query(client, "SHOW FUNCTIONS LIKE '%skyline%'").await;
    let ours = ours.unwrap();
    let described = |batch: &RecordBatch| batch["description"].null_count() == 0;
    assert!(ours.iter().all(described));
    assert_contains(lines(&ours).concat(), "skyline_report TABLE");
    assert_contains(answer(client, "SHOW FUNCTIONS").await.concat(), "sqrt");
    assert!(
        answer(client, "SHOW FUNCTIONS LIKE 'it''s'")
            .await
            .is_empty()
    );
}
