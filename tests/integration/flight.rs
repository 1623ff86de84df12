//! The Flight SQL service, mounted in a tonic server and called by the Rust client.
//! `tests/python` has the tests of `skyline serve` with other drivers.

mod catalog;
mod columns;
mod parameters;
mod session;
mod views;

use std::sync::Arc;
use std::time::Duration;

use arrow_flight::error::FlightError;
use arrow_flight::flight_service_server::FlightServiceServer;
use arrow_flight::sql::client::FlightSqlServiceClient;
use arrow_flight::sql::{CommandGetDbSchemas, CommandGetTables, SqlInfo};
use arrow_flight::{Action, Criteria, Empty, FlightDescriptor, FlightInfo, Ticket};
use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::execution::memory_pool::MemoryPool;
use datafusion::prelude::SessionContext;
use datafusion_skyline::flight::{FlightOptions, SkylineFlightService, accept};
use futures::{StreamExt, TryStreamExt};
use tonic::Code;
use tonic::transport::{Channel, Server};

use crate::support::*;

type Client = FlightSqlServiceClient<Channel>;

const ENDLESS: &str =
    "SELECT value FROM range(1000000000000) SKYLINE OF value MIN, value MAX, value % 7";
const SAMPLED: &str = "SELECT id FROM t APPROX SKYLINE 0.1 0.05 OF a, b";

struct Fixture {
    url: String,
    points: Vec<points::Point>,
    pool: Arc<dyn MemoryPool>,
    folder: tempfile::TempDir,
    context: SessionContext,
}

impl Fixture {
    async fn start(options: FlightOptions) -> Self {
        // Paths work in this session, but must not for its clients.
        let (context, points) = (session(2).enable_url_table(), points::uniform(20_000, 1));
        let folder = register(&context, &encode(&points::table(&points), layout(5000, 50))).await;
        let url = serve(&context, options).await;
        Self {
            url,
            points,
            pool: context.runtime_env().memory_pool.clone(),
            folder,
            context,
        }
    }

    /// With what these statements register.
    async fn with(statements: &[&str]) -> Self {
        let server = Self::start(FlightOptions::default()).await;
        for sql in statements {
            run(&server.context, sql).await;
        }
        server
    }

    async fn client(&self) -> Client {
        connect(&self.url).await
    }
}

/// Returns the server's URL.
async fn serve(context: &SessionContext, options: FlightOptions) -> String {
    let service = SkylineFlightService::try_new(context, options).unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(
        Server::builder()
            .add_service(FlightServiceServer::new(service))
            .serve_with_incoming(accept(listener)),
    );
    url
}

async fn connect(url: &str) -> Client {
    let channel = Channel::from_shared(url.to_owned()).unwrap();
    Client::new(channel.connect().await.unwrap())
}

/// Also checks that the batches have the schema advertised.
async fn fetch(client: &mut Client, info: FlightInfo) -> Result<Vec<RecordBatch>, FlightError> {
    let mut batches: Vec<RecordBatch> = Vec::new();
    for endpoint in &info.endpoint {
        batches.extend(
            client
                .do_get(endpoint.ticket.clone().unwrap())
                .await?
                .try_collect::<Vec<_>>()
                .await?,
        );
    }
    let advertised = info.try_decode_schema()?;
    assert!(
        batches
            .iter()
            .all(|batch| **batch.schema_ref() == advertised)
    );
    Ok(batches)
}

async fn query(client: &mut Client, sql: &str) -> Result<Vec<RecordBatch>, FlightError> {
    let info = client.execute(sql.into(), None).await?;
    fetch(client, info).await
}

/// Each row as its values with a space between them.
fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let mut lines = Vec::new();
    for batch in batches {
        for row in 0..batch.num_rows() {
            let text = |column: &ArrayRef| array_value_to_string(column, row).unwrap();
            lines.push(Vec::from_iter(batch.columns().iter().map(text)).join(" "));
        }
    }
    lines
}

async fn refusal(client: &mut Client, sql: &str) -> Code {
    match query(client, sql).await {
        Err(FlightError::Tonic(status)) => status.code(),
        other => panic!("{sql:.100}: {other:?}"),
    }
}

#[tokio::test]
async fn statements_stream_under_their_schema_in_messages_that_fit() {
    let server = Fixture::start(FlightOptions::default()).await;
    let client = &mut server.client().await;
    let exact = query(client, "SELECT * FROM t SKYLINE OF a, b")
        .await
        .unwrap();
    assert_eq!(first_column(&exact), points::front(&server.points, 2));

    let mixed =
        "SELECT 1 AS n, arrow_cast('x', 'Dictionary(Int8, Utf8)') AS d UNION ALL SELECT 2.5, 'y'";
    assert_eq!(
        query(client, mixed).await.unwrap()[0].column(0).data_type(),
        &DataType::Float64
    );
    // 12 MB in one batch, nearly all of it in the first rows. The client takes 4 MB at once.
    let wide =
        "SELECT value, repeat('x', CASE WHEN value < 12 THEN 1000000 ELSE 1 END) FROM range(8000)";
    assert_eq!(
        first_column(&query(client, wide).await.unwrap()),
        Vec::from_iter(0..8000)
    );
}

#[tokio::test]
async fn prepared_statements_take_epsilon_and_delta() {
    let server = Fixture::start(FlightOptions::default()).await;
    let client = &mut server.client().await;
    client.set_header("skyline-seed", "1");
    let sql = "SELECT id FROM t WHERE a > ? APPROX SKYLINE ? ? OF a, b";
    let mut statement = client.prepare(sql.into(), None).await.unwrap();
    let types: Vec<_> = statement
        .parameter_schema()
        .unwrap()
        .fields()
        .iter()
        .map(|f| f.data_type().clone())
        .collect();
    assert_eq!(types, vec![DataType::Float64; 3]);
    for (least, epsilon) in [(0.5, 0.2), (0.1, 0.1), (0.5, 7.0)] {
        let values = [least, epsilon, 0.001]
            .map(|value| ("", Arc::new(Float64Array::from(vec![value])) as ArrayRef));
        statement
            .set_parameters(RecordBatch::try_from_iter(values).unwrap())
            .unwrap();
        let info = statement.execute().await.unwrap();
        match fetch(client, info).await {
            Ok(batches) => {
                let matching: Vec<_> = server
                    .points
                    .iter()
                    .copied()
                    .filter(|point| point[0] > least)
                    .collect();
                assert!(
                    epsilon < 1.0
                        && points::error(&first_column(&batches), &server.points, &matching, 2)
                            <= epsilon
                );
            }
            Err(error) => {
                assert_contains(error, "epsilon must lie strictly between 0 and 1, but is 7")
            }
        }
    }
}

#[tokio::test]
async fn a_join_is_sampled_with_a_guarantee_for_each_group() {
    let shops = "CREATE TABLE shops AS SELECT value AS shop, value < 3 AS is_new FROM range(10)";
    let server = Fixture::with(&[shops]).await;
    let client = &mut server.client().await;
    client.set_header("skyline-seed", "1");
    let sql = "SELECT id FROM t JOIN shops ON id % 10 = shop \
               APPROX SKYLINE 0.2 0.05 PER GROUP WITHIN 1 MINUTE OF is_new DIFF, a, b";
    let ids = first_column(&query(client, sql).await.unwrap());
    for is_new in [false, true] {
        let is_in_group = |id: &usize| (id % 10 < 3) == is_new;
        let answer = Vec::from_iter(ids.iter().copied().filter(is_in_group));
        let group = (0..server.points.len()).filter(is_in_group);
        let group = Vec::from_iter(group.map(|id| server.points[id]));
        assert!(points::error(&answer, &server.points, &group, 2) <= 0.2);
    }
    let report = "SELECT method, exact, per_group, rows_total FROM skyline_report()";
    assert_eq!(
        lines(&query(client, report).await.unwrap()),
        ["blocks false true 20000"]
    );
}

#[tokio::test]
async fn settings_and_reports_belong_to_one_client() {
    let server = Fixture::start(FlightOptions::default()).await;
    let (first, second) = (&mut server.client().await, &mut server.client().await);
    query(first, "SET skyline.seed = 42").await.unwrap();
    second
        .execute_update("SET skyline.sampling = 'rows'".into(), None)
        .await
        .unwrap();
    assert_eq!(
        refusal(second, "SET skyline.sampling = 'pages'").await,
        Code::InvalidArgument
    );
    for client in [&mut *first, &mut *second] {
        query(client, SAMPLED).await.unwrap();
    }
    for (client, expected) in [(first, "blocks true"), (second, "rows false")] {
        let report = query(
            client,
            "SELECT concat(method, ' ', seed = 42) FROM skyline_report()",
        )
        .await
        .unwrap();
        assert_contains(pretty_format_batches(&report).unwrap(), expected);
    }
}

#[tokio::test]
async fn the_catalog_lists_tables_and_the_server() {
    let server = Fixture::start(FlightOptions::default()).await;
    let client = &mut server.client().await;
    let tables = CommandGetTables {
        include_schema: true,
        ..Default::default()
    };
    for (info, expected) in [
        (client.get_catalogs().await, "| datafusion "),
        (
            client.get_db_schemas(CommandGetDbSchemas::default()).await,
            "| public ",
        ),
        (client.get_tables(tables).await, "| t "),
        (client.get_table_types().await, "| VIEW "),
        (
            client
                .get_sql_info(vec![SqlInfo::FlightSqlServerName])
                .await,
            "datafusion-skyline",
        ),
    ] {
        assert_contains(
            pretty_format_batches(&fetch(client, info.unwrap()).await.unwrap()).unwrap(),
            expected,
        );
    }
}

#[tokio::test]
async fn every_call_needs_the_token() {
    let server = Fixture::start(FlightOptions::default().with_token("secret")).await;
    let client = &mut server.client().await;
    let plain = client.inner_mut();
    let codes = [
        plain.do_get(Ticket::new("SELECT 1")).await.map(drop),
        plain
            .get_flight_info(FlightDescriptor::new_cmd("SELECT 1"))
            .await
            .map(drop),
        plain
            .get_schema(FlightDescriptor::new_cmd("SELECT 1"))
            .await
            .map(drop),
        plain
            .poll_flight_info(FlightDescriptor::new_cmd("SELECT 1"))
            .await
            .map(drop),
        plain.do_put(futures::stream::empty()).await.map(drop),
        plain.do_exchange(futures::stream::empty()).await.map(drop),
        plain
            .do_action(Action::new("CreatePreparedStatement", ""))
            .await
            .map(drop),
        plain.list_actions(Empty {}).await.map(drop),
        plain.list_flights(Criteria::default()).await.map(drop),
    ];
    assert_eq!(
        codes.map(|result| result.unwrap_err().code()),
        [Code::Unauthenticated; 9]
    );
    client.set_token("secre".into());
    assert_eq!(refusal(client, "SELECT 1").await, Code::Unauthenticated);

    let client = &mut server.client().await;
    assert!(client.handshake("anyone", "guess").await.is_err());
    client.handshake("anyone", "secret").await.unwrap();
    assert_eq!(first_column(&query(client, "SELECT 1").await.unwrap()), [1]);
}

#[tokio::test]
async fn clients_only_read_registered_tables() {
    let server = Fixture::start(FlightOptions::default()).await;
    let (client, folder) = (&mut server.client().await, server.folder.path().display());
    for sql in [
        format!("SELECT * FROM '{folder}/part.parquet'"),
        format!("DESCRIBE '{folder}/part.parquet'"),
    ] {
        assert_eq!(refusal(client, &sql).await, Code::NotFound);
    }
    for sql in [
        &format!("COPY t TO '{folder}/copy.parquet'"),
        &format!("CREATE EXTERNAL TABLE u STORED AS PARQUET LOCATION '{folder}/'"),
        "DROP TABLE t",
        "INSERT INTO t SELECT * FROM t",
        "SELECT * INTO u FROM t",
        "SET datafusion.execution.batch_size = 1",
        "RESET datafusion.execution.batch_size",
        "SHOW ALL",
        "SELECT (SELECT max(value) FROM information_schema.df_settings)",
    ] {
        for wrapper in ["", "EXPLAIN ANALYZE ", "PREPARE p AS "] {
            let code = refusal(client, &format!("{wrapper}{sql}")).await;
            assert!(
                code == Code::PermissionDenied
                    || (code == Code::InvalidArgument && !wrapper.is_empty()),
                "{wrapper}{sql}: {code}"
            );
        }
    }
    assert_eq!(std::fs::read_dir(server.folder.path()).unwrap().count(), 1);
    for sql in [
        "EXPLAIN SELECT * FROM t",
        "SHOW TABLES",
        "SHOW skyline.seed",
        "WITH w AS (SELECT * FROM t) SELECT count(*) FROM w",
    ] {
        assert!(!query(client, sql).await.unwrap().is_empty());
    }
}

#[tokio::test]
async fn each_limit_has_its_status() {
    let server =
        Fixture::start(FlightOptions::default().with_query_timeout(Duration::from_millis(200)))
            .await;
    let client = &mut server.client().await;
    assert_eq!(
        refusal(
            client,
            "SELECT count(*) FROM range(1000000000000) WHERE value % 7 = 9"
        )
        .await,
        Code::DeadlineExceeded
    );

    let server = Fixture::start(FlightOptions::default()).await;
    let client = &mut server.client().await;
    for sql in [
        format!("SELECT '{}'", "x".repeat(70_000)),
        format!("SELECT {}1{}", "(".repeat(5000), ")".repeat(5000)),
        format!("SELECT 1{}", "+1".repeat(20_000)),
        format!("SELECT {} FROM t", "é".repeat(20_000)),
    ] {
        assert_eq!(refusal(client, &sql).await, Code::InvalidArgument);
    }
}

#[tokio::test]
async fn a_client_that_leaves_frees_its_slot_and_memory() {
    let server = Fixture::start(FlightOptions::default().with_max_concurrent_queries(1)).await;
    let (mut greedy, other) = (server.client().await, &mut server.client().await);
    let mut stream = greedy
        .inner_mut()
        .do_get(Ticket::new(ENDLESS))
        .await
        .unwrap()
        .into_inner();
    stream.next().await.unwrap().unwrap();
    assert_eq!(refusal(other, "SELECT 1").await, Code::ResourceExhausted);
    drop((stream, greedy));
    for _ in 0..600 {
        if query(other, "SELECT 1").await.is_ok() && server.pool.reserved() == 0 {
            return;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    panic!("the query goes on");
}
