//! Session options. `tests/python` has them with a driver's own encoding of the messages.

use arrow_flight::sql::{CommandStatementQuery, ProstMessageExt};
use prost::Message;

use super::*;

const WHERE_AM_I: &str = "SELECT * FROM here";
const TWO_PLACES: [&str; 4] = [
    "CREATE DATABASE far",
    "CREATE SCHEMA far.away",
    "CREATE VIEW far.away.here AS SELECT 'far'",
    "CREATE VIEW here AS SELECT 'near'",
];

fn field(number: u8, bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let bytes = bytes.as_ref();
    [&[number << 3 | 2, bytes.len() as u8], bytes].concat()
}

fn options(pairs: &[(&str, &str)]) -> Vec<u8> {
    let entry = |(name, value): &(&str, &str)| {
        field(1, [field(1, name), field(2, field(1, value))].concat())
    };
    pairs.iter().flat_map(entry).collect()
}

/// The reply, and the cookies that came with it.
async fn act(client: &mut Client, name: &str, body: Vec<u8>) -> (Vec<u8>, String) {
    let response = client.inner_mut().do_action(Action::new(name, body)).await;
    let (headers, mut replies, _) = response.unwrap().into_parts();
    let cookies = headers.get_all("set-cookie").into_iter();
    let cookies: Vec<_> = cookies.map(|cookie| cookie.to_str().unwrap()).collect();
    let reply = replies.message().await.unwrap().unwrap();
    (reply.body.into(), cookies.join("; "))
}

async fn answer(client: &mut Client, sql: &str) -> String {
    lines(&query(client, sql).await.unwrap()).concat()
}

#[tokio::test]
async fn options_last_until_the_session_is_closed() {
    let server = Fixture::with(&TWO_PLACES).await;
    let (client, other) = (&mut server.client().await, &mut server.client().await);
    let chosen = [
        ("catalog", "far"),
        ("schema", "away"),
        ("skyline.rewrite_exists", "false"),
        ("skyline.sampling", "rows"),
        ("skyline.seed", "7"),
    ];
    let (errors, cookies) = act(client, "SetSessionOptions", options(&chosen)).await;
    assert!(errors.is_empty());
    assert_eq!(
        act(client, "GetSessionOptions", vec![]).await.0,
        options(&chosen)
    );
    assert_eq!(answer(client, WHERE_AM_I).await, "far");
    assert_eq!(answer(other, WHERE_AM_I).await, "near");

    // A ticket and a cookie both mean the same on another connection.
    let near = other.execute(WHERE_AM_I.into(), None).await.unwrap();
    assert_eq!(lines(&fetch(client, near).await.unwrap()), ["near"]);
    other.set_header("cookie", cookies);
    assert_eq!(answer(other, WHERE_AM_I).await, "far");

    let (closed, cookies) = act(client, "CloseSession", vec![]).await;
    assert_eq!(
        (closed, cookies.matches("Max-Age=0").count()),
        (vec![8, 1], 2)
    );
    assert_eq!(answer(client, WHERE_AM_I).await, "near");
    assert_contains(answer(client, "SHOW skyline.sampling").await, "blocks");
}

#[tokio::test]
async fn a_wrong_option_is_named_and_changes_nothing() {
    let server = Fixture::with(&TWO_PLACES).await;
    let client = &mut server.client().await;
    let (invalid_name, invalid_value) = (1, 2);
    for (name, value, code) in [
        ("catalog", "absent", invalid_value),
        ("schema", "away", invalid_value),
        ("skyline.seed", "x", invalid_value),
        ("datafusion.execution.batch_size", "1", invalid_name),
    ] {
        let expected = field(1, [field(1, name), field(2, [8, code])].concat());
        let reply = act(client, "SetSessionOptions", options(&[(name, value)])).await;
        assert_eq!(reply, (expected, String::new()));
    }
    assert_eq!(answer(client, WHERE_AM_I).await, "near");
}

#[tokio::test]
async fn asking_for_a_schema_or_preparing_carries_out_no_set() {
    let server = Fixture::with(&[]).await;
    let client = &mut server.client().await;
    let sql = "SET skyline.sampling = 'rows'";
    let command = CommandStatementQuery {
        query: sql.into(),
        transaction_id: None,
    };
    for bytes in [sql.into(), command.as_any().encode_to_vec()] {
        let descriptor = FlightDescriptor::new_cmd(bytes);
        client.inner_mut().get_schema(descriptor).await.unwrap();
    }
    let mut prepared = client.prepare(sql.into(), None).await.unwrap();
    assert_contains(answer(client, "SHOW skyline.sampling").await, "blocks");
    prepared.execute_update().await.unwrap();
    assert_contains(answer(client, "SHOW skyline.sampling").await, "rows");
}

#[tokio::test]
async fn a_time_zone_is_its_clients_own() {
    let server = Fixture::with(&[]).await;
    let (client, other) = (&mut server.client().await, &mut server.client().await);
    let noon = "SELECT to_unixtime(TIMESTAMPTZ '1970-01-01 12:00:00') / 3600";
    for (sql, hour) in [
        ("SET TIME ZONE 'Asia/Tokyo'", "3"),
        ("SET TIME ZONE UTC", "12"),
        ("SET timezone = '-02:00'", "14"),
        ("SET TIME ZONE DEFAULT", "12"),
        ("SET datafusion.execution.time_zone TO '+01:00'", "11"),
        ("RESET TIME ZONE", "12"),
        ("SET TIME ZONE = 'Asia/Tokyo'", "3"),
    ] {
        answer(client, sql).await;
        assert_eq!(answer(client, noon).await, hour, "{sql}");
        assert_eq!(answer(other, noon).await, "12", "{sql}");
    }
    let wrong = "SET TIME ZONE 'Mars/Olympus'";
    assert_eq!(refusal(client, wrong).await, Code::InvalidArgument);
    assert_contains(answer(client, "SHOW TIME ZONE").await, "Asia/Tokyo");
    assert_contains(answer(client, "SELECT now()").await, "+09:00");

    let ticket = client.execute(noon.into(), None).await.unwrap();
    assert_eq!(lines(&fetch(other, ticket).await.unwrap()), ["3"]);
    act(
        other,
        "SetSessionOptions",
        options(&[("time_zone", "+05:00")]),
    )
    .await;
    assert_eq!(answer(other, noon).await, "7");
    other.set_header("skyline-time-zone", "+06:00");
    assert_eq!(answer(other, noon).await, "6");
}
