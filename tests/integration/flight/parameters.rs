//! The types that parameters are asked for in, and the values that they take.

use arrow_flight::sql::{CommandPreparedStatementQuery, ProstMessageExt};
use datafusion::arrow::array::{Int64Array, NullArray, UnionArray};
use datafusion::arrow::datatypes::{Field, Schema, UnionFields};
use prost::Message;

use super::*;

#[tokio::test]
async fn every_parameter_has_a_type_that_jdbc_can_send() {
    let server = Fixture::with(&["CREATE TABLE s (x INT, y VARCHAR, d DATE)"]).await;
    let client = &mut server.client().await;
    let mut wrong = Vec::new();
    for (sql, expected) in [
        (
            "SELECT ?, CAST(? AS INT), TRY_CAST(? AS DATE)",
            "Utf8 Int32 Date32",
        ),
        ("SELECT * FROM t LIMIT ? OFFSET ?", "Int64 Int64"),
        ("SELECT * FROM s WHERE ? AND NOT ?", "Boolean Boolean"),
        ("SELECT * FROM s WHERE ?", "Boolean"),
        (
            "SELECT * FROM s WHERE ? BETWEEN d AND d OR ? IN (x, x)",
            "Date32 Int32",
        ),
        (
            "SELECT * FROM s WHERE y = upper(?) OR y LIKE ?",
            "Utf8 Utf8",
        ),
        (
            "SELECT coalesce(x, ?), substr(y, ?), sqrt(?) FROM s",
            "Int32 Int64 Float64",
        ),
        (
            "SELECT abs(?), round(a, ?), -? FROM t",
            "Float64 Int32 Float64",
        ),
        (
            "SELECT CASE WHEN ? THEN d ELSE ? END FROM s",
            "Boolean Date32",
        ),
        ("SELECT * FROM t WHERE a > $1 OR $1 IS NULL", "Float64"),
        ("SELECT * FROM t WHERE id > $1 AND a > $1", "Float64"),
        ("SELECT * FROM t WHERE id = $2", "Utf8 Int64"),
        (
            "SELECT * FROM t WHERE id IN (SELECT x FROM s LIMIT ?)",
            "Int64",
        ),
        ("SELECT * FROM t SKYLINE OF abs(a - ?), b", "Float64"),
        (
            "SELECT * FROM t APPROX SKYLINE SAMPLE ? ROWS OF a, b",
            "Int64",
        ),
        (
            "SELECT * FROM t QUALIFY approx_skyline(?, ?, a, 'min') OVER ()",
            "Float64 Float64",
        ),
    ] {
        let found = client.prepare(sql.into(), None).await.map(|statement| {
            let fields = statement.parameter_schema().unwrap().fields();
            Vec::from_iter(fields.iter().map(|field| field.data_type().to_string())).join(" ")
        });
        if !found.as_ref().is_ok_and(|found| found == expected) {
            wrong.push((sql, found));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");

    for (sql, cause) in [
        ("SELECT ?, $1", "both ? and $1"),
        ("SELECT $name, $1", "both $name and $1"),
        ("SELECT :name", "not :name"),
        ("SELECT $70000", "not $70000"),
    ] {
        assert_contains(client.prepare(sql.into(), None).await.unwrap_err(), cause);
    }
}

#[tokio::test]
async fn a_value_counts_as_what_it_is() {
    let server = Fixture::with(&[]).await;
    let client = &mut server.client().await;
    let null = Arc::new(NullArray::new(1)) as ArrayRef;
    let two = Arc::new(Int64Array::from(vec![2])) as ArrayRef;
    let fraction = Arc::new(Float64Array::from(vec![2.5])) as ArrayRef;
    let fields = UnionFields::from_fields([Field::new("integer", DataType::Int64, true)]);
    let union = UnionArray::try_new(
        fields,
        vec![0].into(),
        Some(vec![0].into()),
        vec![two.clone()],
    );
    let union = Arc::new(union.unwrap()) as ArrayRef;
    for (sql, value, expected) in [
        ("SELECT count(*) FROM t WHERE id < ?", &null, "0"),
        ("SELECT count(*) FROM t WHERE id < ?", &fraction, "3"),
        ("SELECT count(*) FROM t WHERE id < ?", &union, "2"),
        (
            "SELECT count(*) FROM t WHERE $1 IS NULL OR id < $1",
            &null,
            "20000",
        ),
        ("SELECT count(*) FROM (SELECT * FROM t LIMIT ?)", &two, "2"),
        ("SELECT coalesce(?, 7)", &null, "7"),
        ("SELECT ?", &null, ""),
        ("SELECT ?", &two, "2"),
        ("SELECT x + 1 FROM (SELECT ? AS x)", &fraction, "3.5"),
        ("SELECT id * ? FROM t WHERE id = 1", &fraction, "2.5"),
        ("SELECT id * ? FROM t WHERE id = 1", &null, ""),
        ("SELECT sum(id * ?) FROM t WHERE id = 1", &fraction, "2.5"),
        (
            "SELECT id FROM t WHERE id = 1 UNION ALL SELECT ? ORDER BY 1 DESC LIMIT 1",
            &fraction,
            "2.5",
        ),
        ("SELECT * FROM (VALUES (?))", &fraction, "2.5"),
    ] {
        let mut statement = client.prepare(sql.into(), None).await.unwrap();
        let row = RecordBatch::try_from_iter_with_nullable([("", value.clone(), true)]);
        statement.set_parameters(row.unwrap()).unwrap();
        let info = statement.execute().await.unwrap();
        let batches = fetch(client, info).await;
        let batches = batches.unwrap_or_else(|error| panic!("{sql}: {error}"));
        assert_eq!(lines(&batches), [expected], "{sql}");
    }
}

#[tokio::test]
async fn a_schema_is_known_before_the_parameters_are() {
    let server = Fixture::with(&[]).await;
    let client = &mut server.client().await;
    let sql = "SELECT ?, a FROM t WHERE a > ?";
    let prepared = client.prepare(sql.into(), None).await.unwrap();
    // A handle starts with the statement's text.
    let command = CommandPreparedStatementQuery {
        prepared_statement_handle: sql.to_owned().encode_to_vec().into(),
    };
    let descriptor = FlightDescriptor::new_cmd(command.as_any().encode_to_vec());
    let found = client.inner_mut().get_schema(descriptor).await.unwrap();
    let schema = Schema::try_from(found.into_inner()).unwrap();
    assert_eq!(&schema, prepared.dataset_schema().unwrap());
    assert_eq!(schema.field(0).data_type(), &DataType::Utf8);
}

#[tokio::test]
async fn named_parameters_take_values_by_name_or_in_order() {
    let server = Fixture::with(&[]).await;
    let client = &mut server.client().await;
    let sql = "SELECT count(*) FROM t WHERE id >= $low AND id < $high AND id <> $low";
    let mut statement = client.prepare(sql.into(), None).await.unwrap();
    let fields = statement.parameter_schema().unwrap().fields();
    let names = Vec::from_iter(fields.iter().map(|field| field.name()));
    assert_eq!(names, ["$low", "$high"]);
    for (columns, expected) in [
        (&[("high", 9), ("low", 2)][..], "6"),
        (&[("$high", 9), ("unused", 0), ("$low", 2)], "6"),
        (&[("0", 2), ("1", 9)], "6"),
        (&[("low", 2), ("hihg", 9)], "no value is given for $high"),
        (&[("", 2)], "no value is given for $high"),
    ] {
        let value = |number| Arc::new(Int64Array::from(vec![number])) as ArrayRef;
        let row = columns.iter().map(|&(name, number)| (name, value(number)));
        let row = RecordBatch::try_from_iter(row).unwrap();
        statement.set_parameters(row).unwrap();
        match statement.execute().await {
            Ok(info) => assert_eq!(lines(&fetch(client, info).await.unwrap()), [expected]),
            Err(error) => assert!(expected != "6" && error.to_string().contains(expected)),
        }
    }
}
