//! A client of the AWS Glue Data Catalog, for `GetDatabases`, `GetTables`, `GetTable` and
//! `GetPartitions`.
//!
//! `definition` decides what kind of table Glue describes, and `types` parses Hive's names of types.

mod definition;
mod types;

use std::io::ErrorKind;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::logical_expr::TableType;
use reqwest::{Method, Request};
use serde_json::{Value, json};
use tokio::sync::OnceCell;
use url::Url;

use super::http::{Http, Pages, Reply};
use super::options::{Options, web_url};
use super::{CatalogClient, Need, TableEntry};
use crate::stores::{AwsSigner, Stores};

/// The name of Glue's error for a database or a table that does not exist.
const NOT_FOUND: &str = "EntityNotFoundException";

/// An attached Glue catalog.
pub(super) struct GlueCatalog {
    http: Http,
    signer: AwsSigner,
    endpoint: OnceCell<Url>,
    /// The id of the catalog, which is that of an account. The empty text means the caller's own.
    id: String,
}

impl GlueCatalog {
    /// Checks the options. No request is sent yet.
    pub fn new(name: &str, id: &str, mut options: Options, stores: &Stores) -> Result<Self> {
        let (endpoint, region) = (options.url("ENDPOINT")?, options.take("REGION"));
        options.finish("TYPE glue")?;
        // An endpoint of AWS, such as `glue.eu-west-1.amazonaws.com`, names its region.
        let named = endpoint.as_ref().and_then(|url| {
            let host = url
                .host_str()
                .filter(|host| host.contains(".amazonaws.com"))?;
            let mut labels = host
                .split('.')
                .skip_while(|label| !label.starts_with("glue"));
            labels.nth(1).map(String::from)
        });
        Ok(Self {
            http: Http::new(name)?,
            signer: stores.aws_signer("glue".into(), region.or(named)),
            endpoint: OnceCell::new_with(endpoint),
            id: id.into(),
        })
    }

    async fn find_endpoint(&self) -> Result<Url> {
        let endpoint = match (
            self.signer.endpoint("Glue").await,
            self.signer.region().await,
        ) {
            (Some(endpoint), _) => endpoint,
            (None, Some(region))
                if region
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || c == '-') =>
            {
                let country = if region.starts_with("cn-") { ".cn" } else { "" };
                format!("https://glue.{region}.amazonaws.com{country}")
            }
            // Each region has its own catalog, so a guess would show an empty one.
            (None, _) => {
                let what = "needs a valid region: give the option REGION, or set AWS_REGION";
                return Err(self.http.error(ErrorKind::InvalidInput, what));
            }
        };
        web_url("the endpoint of Glue", &endpoint)
    }

    async fn call(&self, operation: &str, mut input: Value) -> Result<Reply> {
        if !self.id.is_empty() {
            input["CatalogId"] = self.id.as_str().into();
        }
        let endpoint = self.endpoint.get_or_try_init(|| self.find_endpoint());
        let mut request = Request::new(Method::POST, endpoint.await?.clone());
        (self.http).set_header(&mut request, "content-type", "application/x-amz-json-1.1")?;
        (self.http).set_header(
            &mut request,
            "x-amz-target",
            &format!("AWSGlue.{operation}"),
        )?;
        *request.body_mut() = Some(input.to_string().into());
        self.http.send_signed(request, &self.signer).await
    }

    /// Calls `each` with the items under `key` in all pages of a listing. Returns false if what was
    /// to be listed does not exist.
    async fn list(
        &self,
        operation: &str,
        mut input: Value,
        key: &str,
        mut each: impl FnMut(&Value) -> Result<()>,
    ) -> Result<bool> {
        let mut pages = Pages::default();
        loop {
            let reply = self.call(operation, input.clone()).await?;
            if reply.error_name() == NOT_FOUND && pages.token.is_none() {
                return Ok(false);
            }
            let body = self.http.body(reply)?;
            let has_more = pages.advance(&body["NextToken"], &self.http)?;
            match &body[key] {
                Value::Array(items) => items.iter().try_for_each(&mut each)?,
                Value::Null if has_more => {}
                _ => return Err(self.http.malformed(&format!("no {key}"))),
            }
            if !has_more {
                return Ok(true);
            }
            input["NextToken"] = pages.token.clone().into();
        }
    }

    fn name_of(&self, item: &Value) -> Result<String> {
        let name = item["Name"].as_str().map(Into::into);
        name.ok_or_else(|| self.http.malformed("an entry without a name"))
    }
}

#[async_trait]
impl CatalogClient for GlueCatalog {
    async fn connect(&self) -> Result<()> {
        let reply = self.call("GetDatabases", json!({"MaxResults": 1})).await?;
        // Glue knows this caller, who may have the right to read tables but not to list them.
        match reply.error_name() {
            "AccessDeniedException" => Ok(()),
            _ => self.http.body(reply).map(|_| ()),
        }
    }

    async fn namespaces(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        let add = |database: &Value| self.name_of(database).map(|name| names.push(name));
        match self
            .list("GetDatabases", json!({}), "DatabaseList", add)
            .await?
        {
            true => Ok(names),
            false => Err(self.http.error(ErrorKind::NotFound, "does not exist")),
        }
    }

    async fn tables(&self, namespace: &str) -> Result<Vec<(String, TableType)>> {
        let mut tables = Vec::new();
        let add = |table: &Value| {
            let kind = match definition::is_view(table) {
                true => TableType::View,
                false => TableType::Base,
            };
            self.name_of(table).map(|name| tables.push((name, kind)))
        };
        let input = json!({"DatabaseName": namespace});
        self.list("GetTables", input, "TableList", add).await?;
        Ok(tables)
    }

    async fn load(&self, namespace: &str, table: &str, need: Need) -> Result<Option<TableEntry>> {
        // Glue stores all names in lower case.
        let (database, table) = (namespace.to_lowercase(), table.to_lowercase());
        let input = json!({"DatabaseName": database, "Name": table});
        let reply = self.call("GetTable", input).await?;
        if reply.error_name() == NOT_FOUND {
            return Ok(None);
        }
        let body = self.http.body(reply)?;
        if !body["Table"].is_object() {
            return Err(self.http.malformed("no Table"));
        }
        let mut entry = definition::entry(&body["Table"])?;
        if let TableEntry::Parquet(declared) = &mut entry
            && !declared.partition_columns.is_empty()
            && need == Need::Rows
        {
            let add =
                |found: &Value| definition::partition(found).map(|p| declared.partitions.push(p));
            let input = json!({
                "DatabaseName": database,
                "TableName": table,
                "ExcludeColumnSchema": true,
                "MaxResults": 1000,
            });
            if !self.list("GetPartitions", input, "Partitions", add).await? {
                return Ok(None);
            }
        }
        Ok(Some(entry))
    }
}
