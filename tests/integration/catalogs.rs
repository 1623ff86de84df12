//! `ATTACH` in an embedder's session. `tests/python` has the protocols, against real servers.

use crate::support::{assert_contains, refusal, session};

const SECRET: &str = "hush-hush";

fn attach(endpoint: &str) -> String {
    format!("ATTACH 'w' AS lake (TYPE iceberg, ENDPOINT '{endpoint}', TOKEN '{SECRET}')")
}

#[tokio::test]
async fn a_session_without_catalogs_says_what_it_lacks() {
    let lack = match cfg!(feature = "catalogs") {
        true => "call with_tables()",
        false => "the feature `catalogs`",
    };
    for sql in [&attach("http://127.0.0.1:9"), "DETACH lake"] {
        let message = refusal(&session(1), sql).await;
        assert_contains(&message, lack);
        assert!(!message.contains(SECRET));
    }
}

/// Serves a catalog whose one table has no rows, until the process ends. Returns its URL.
#[cfg(feature = "catalogs")]
fn serve_catalog() -> String {
    use std::io::{BufRead, BufReader, Write};

    use serde_json::json;

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().map(Result::unwrap) {
            let lines = BufReader::new(&stream).lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let body = match head[0].split(' ').nth(1).unwrap() {
                "/v1/namespaces" => json!({"namespaces": [["sales"]]}),
                "/v1/namespaces/sales/tables" => json!({"identifiers": [{"name": "orders"}]}),
                "/v1/namespaces/sales/tables/orders" => json!({"metadata": {
                    "format-version": 1,
                    "location": "/nowhere",
                    "schema": {"fields": [{"id": 1, "name": "price", "type": "double"}]},
                }}),
                _ => json!({}),
            };
            write!(stream, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{body}").unwrap();
        }
    });
    url
}

#[cfg(feature = "catalogs")]
#[tokio::test]
async fn an_attached_catalog_serves_the_whole_session_and_shows_no_secret() {
    use datafusion_skyline::{SkylineContextExt, TablesOptions, WithTables};

    let context = session(1).with_tables(TablesOptions::default());
    let attached = context
        .sql_with_skyline(&attach(&serve_catalog()))
        .await
        .unwrap();
    let orders = context.table("lake.sales.orders").await.unwrap();
    assert_eq!(orders.schema().field(0).name(), "price");
    let provider = context.table_provider("lake.sales.orders").await.unwrap();
    assert!(
        !format!("{attached:?} {orders:?} {provider:?} {:?}", context.state()).contains(SECRET)
    );

    // DataFusion's own `sql` lists the catalog too, and its plain methods then know the names.
    let listed = context.sql("SHOW TABLES").await.unwrap().to_string().await;
    assert_contains(listed.unwrap(), "orders");
    assert_eq!(context.catalog("lake").unwrap().schema_names(), ["sales"]);

    crate::support::run(&context, "DETACH lake").await;
    assert!(context.catalog("lake").is_none());
}
