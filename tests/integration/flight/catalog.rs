//! What tools ask before they run a query.

use std::collections::HashMap;

use arrow_flight::sql::{
    CommandGetCrossReference, CommandGetExportedKeys, CommandGetImportedKeys,
    CommandGetPrimaryKeys, CommandGetXdbcTypeInfo,
};
use async_trait::async_trait;
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::UInt32Type;
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::{Result, exec_err};
use datafusion::datasource::empty::EmptyTable;
use datafusion::logical_expr::TableType;
use parking_lot::Mutex;

use super::*;

/// Records which tables are opened. The one called `broken` cannot be.
#[derive(Debug, Default)]
struct Remote(Mutex<Vec<String>>);

#[async_trait]
impl SchemaProvider for Remote {
    fn table_names(&self) -> Vec<String> {
        ["a_1", "ab1", "broken"].map(String::from).into()
    }

    fn table_exist(&self, name: &str) -> bool {
        self.table_names().contains(&name.to_owned())
    }

    async fn table_type(&self, name: &str) -> Result<Option<TableType>> {
        match name {
            "broken" => exec_err!("the store is down"),
            _ => Ok(Some(TableType::Base)),
        }
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        self.0.lock().push(name.into());
        self.table_type(name).await?;
        Ok(Some(Arc::new(EmptyTable::new(points::table(&[]).schema()))))
    }
}

async fn tables(
    client: &mut Client,
    pattern: &str,
    include_schema: bool,
) -> Result<Vec<String>, FlightError> {
    let command = CommandGetTables {
        db_schema_filter_pattern: Some("rem%".into()),
        table_name_filter_pattern: Some(pattern.into()),
        include_schema,
        ..Default::default()
    };
    let info = client.get_tables(command).await?;
    let batches = fetch(client, info).await?;
    Ok(lines(&[batches[0].project(&[2])?]))
}

#[tokio::test]
async fn a_table_is_opened_only_for_its_columns() {
    let (context, remote) = (session(1), Arc::new(Remote::default()));
    let catalog = context.catalog("datafusion").unwrap();
    catalog.register_schema("remote", remote.clone()).unwrap();
    let client = &mut connect(&serve(&context, FlightOptions::default()).await).await;

    let all = tables(client, "%", false).await.unwrap();
    assert_eq!(all, ["a_1", "ab1", "broken"]);
    assert_eq!(tables(client, "a_1", false).await.unwrap(), all[..2]);
    assert!(remote.0.lock().is_empty());

    assert_eq!(tables(client, "a\\_1", true).await.unwrap(), ["a_1"]);
    assert_eq!(*remote.0.lock(), ["a_1"]);
    let error = tables(client, "b%", true).await.unwrap_err();
    assert_contains(error, "Cannot open datafusion.remote.broken");
}

#[tokio::test]
async fn primary_keys_are_the_declared_ones_and_there_are_no_others() {
    let server = Fixture::with(&["CREATE TABLE k (x INT, y INT, z INT, PRIMARY KEY (z, x))"]).await;
    let client = &mut server.client().await;
    let declared = ["datafusion public k z  1", "datafusion public k x  2"];
    for (schema, table, expected) in [
        (None, "k", &declared[..]),
        (Some("public"), "k", &declared),
        (Some("other"), "k", &[]),
        (None, "t", &[]),
        (None, "_", &[]),
    ] {
        let command = CommandGetPrimaryKeys {
            catalog: None,
            db_schema: schema.map(String::from),
            table: table.into(),
        };
        let info = client.get_primary_keys(command).await.unwrap();
        assert_eq!(lines(&fetch(client, info).await.unwrap()), expected);
    }
    for info in [
        client
            .get_imported_keys(CommandGetImportedKeys::default())
            .await,
        client
            .get_exported_keys(CommandGetExportedKeys::default())
            .await,
        client
            .get_cross_reference(CommandGetCrossReference::default())
            .await,
    ] {
        let batches = fetch(client, info.unwrap()).await.unwrap();
        assert_eq!((batches[0].num_rows(), batches[0].num_columns()), (0, 13));
    }
}

#[tokio::test]
async fn every_sql_info_is_answered_in_the_type_that_jdbc_takes() {
    let server = Fixture::with(&[]).await;
    let client = &mut server.client().await;
    let info = client.get_sql_info(Vec::new()).await.unwrap();
    let batch = &fetch(client, info).await.unwrap()[0];
    let keys = batch.column(0).as_primitive::<UInt32Type>().values();
    let value = |row| array_value_to_string(batch.column(1), row).unwrap();
    let answers: HashMap<_, _> = keys
        .iter()
        .zip(0..)
        .map(|(&key, row)| (key as i32, value(row)))
        .collect();

    // All but the two versions of Substrait.
    for key in (0..1000).filter(|&key| SqlInfo::try_from(key).is_ok()) {
        assert_eq!(answers.contains_key(&key), ![6, 7].contains(&key), "{key}");
    }
    for key in (541..=562).filter(|&key| key != SqlInfo::SqlMaxRowSizeIncludesBlobs as i32) {
        assert_contains(&answers[&key], "bigint_value");
    }
    for (key, expected) in [
        (SqlInfo::SqlMaxStatementLength, "=65536}"),
        (SqlInfo::SqlIdentifierCase, "int32_bitmask=3}"),
        (SqlInfo::SqlIdentifierQuoteChar, "=\"}"),
        (SqlInfo::SqlNullOrdering, "int32_bitmask=0}"),
        (SqlInfo::SqlOuterJoinsSupportLevel, "int32_bitmask=6}"),
        (SqlInfo::SqlSupportedSubqueries, "int32_bitmask=7}"),
        (SqlInfo::SqlNumericFunctions, "ABS, "),
        (SqlInfo::SqlStringFunctions, " UPPER"),
        (SqlInfo::SqlSystemFunctions, " COALESCE"),
        (SqlInfo::SqlDatetimeFunctions, " DATE_TRUNC"),
    ] {
        assert_contains(&answers[&(key as i32)], expected);
    }
}

#[tokio::test]
async fn what_sql_info_claims_is_so() {
    let server =
        Fixture::with(&["CREATE TABLE s (x BIGINT, y TEXT) AS VALUES (1, 'a'), (2, NULL)"]).await;
    let client = &mut server.client().await;
    for (sql, expected) in [
        ("SELECT X FROM S AS s ORDER BY y || 'b' DESC LIMIT 1", "2"),
        ("SELECT max(x) FROM s GROUP BY y ORDER BY y LIMIT 1", "1"),
        ("SELECT count(*) FROM s FULL JOIN s r ON s.y = r.y", "3"),
        ("SELECT x FROM s WHERE x IN (SELECT x + 1 FROM s)", "2"),
        ("SELECT x FROM s WHERE x < (SELECT max(x) FROM s)", "1"),
        (
            "SELECT x FROM s WHERE EXISTS (SELECT 1 FROM s r WHERE r.y = s.y)",
            "1",
        ),
    ] {
        assert_eq!(
            lines(&query(client, sql).await.unwrap()),
            [expected],
            "{sql}"
        );
    }
    for sql in [
        "SELECT y LIKE 'a!%' ESCAPE '!' FROM s",
        "SELECT convert(x, VARCHAR) FROM s",
    ] {
        refusal(client, sql).await;
    }
}

#[tokio::test]
async fn each_listed_type_is_one_that_cast_takes() {
    let server = Fixture::with(&[]).await;
    let client = &mut server.client().await;
    let info = client
        .get_xdbc_type_info(CommandGetXdbcTypeInfo::default())
        .await;
    let batches = fetch(client, info.unwrap()).await.unwrap();
    let names = lines(&[batches[0].project(&[0]).unwrap()]);
    assert_eq!(names.len(), 19);
    for name in names {
        let batches = query(client, &format!("SELECT CAST(NULL AS {name})")).await;
        let schema = batches.unwrap()[0].schema();
        // The session has no time zone, so that type is a plain timestamp in it.
        let name = name.trim_end_matches(" WITH TIME ZONE");
        assert_eq!(
            schema.field(0).metadata()["ARROW:FLIGHT:SQL:TYPE_NAME"],
            name
        );
    }
}

/// Has tables that open only once all of them are being opened.
#[derive(Debug)]
struct Together(tokio::sync::Barrier);

#[async_trait]
impl SchemaProvider for Together {
    fn table_names(&self) -> Vec<String> {
        ["c", "a", "b"].map(String::from).into()
    }

    fn table_exist(&self, name: &str) -> bool {
        self.table_names().contains(&name.to_owned())
    }

    async fn table_type(&self, _: &str) -> Result<Option<TableType>> {
        Ok(Some(TableType::Base))
    }

    async fn table(&self, _: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        self.0.wait().await;
        Ok(Some(Arc::new(EmptyTable::new(points::table(&[]).schema()))))
    }
}

#[tokio::test]
async fn tables_are_opened_at_the_same_time() {
    let (context, remote) = (session(1), Arc::new(Together(tokio::sync::Barrier::new(3))));
    let catalog = context.catalog("datafusion").unwrap();
    catalog.register_schema("remote", remote).unwrap();
    let client = &mut connect(&serve(&context, FlightOptions::default()).await).await;
    let listed = tokio::time::timeout(Duration::from_secs(60), tables(client, "%", true)).await;
    assert_eq!(listed.unwrap().unwrap(), ["a", "b", "c"]);
}
