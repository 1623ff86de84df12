//! Makes `information_schema`, and so `SHOW TABLES`, list attached catalogs.
//!
//! DataFusion fills those tables from methods that can neither wait nor fail. So [`InformationRule`]
//! swaps each for an [`InformationTable`], whose scan first fetches a listing, and then lets
//! DataFusion fill the table from that. The query's filters on names decide what is fetched:
//! `WHERE table_catalog = 'datafusion'` asks no catalog at all.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::information_schema::{INFORMATION_SCHEMA, InformationSchemaProvider};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{SchemaProvider, Session, TableProvider};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{DFSchema, Result, internal_datafusion_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;

use super::{Catalogs, ListingDepth, list_catalogs};
use skyline_scan::narrow::is_pushable;

/// The tables of `information_schema` that list what catalogs have. The first columns of each are
/// the names of the catalog, of the schema and, except in `schemata`, of the table.
const TABLES: [(&str, ListingDepth); 4] = [
    ("schemata", ListingDepth::Schemas),
    ("tables", ListingDepth::Tables),
    ("views", ListingDepth::Tables),
    ("columns", ListingDepth::Columns),
];

/// The analyzer rule that puts in each [`InformationTable`]. The analyzer runs each time that a
/// statement does, so a view or a prepared statement gets a new listing too.
#[derive(Debug)]
pub(super) struct InformationRule(pub Arc<Catalogs>);

impl InformationRule {
    pub fn install(self, builder: &mut SessionStateBuilder) {
        let rules = &mut builder.analyzer().get_or_insert_default().rules;
        rules.retain(|other| other.name() != self.name());
        rules.push(Arc::new(self));
    }
}

impl AnalyzerRule for InformationRule {
    fn name(&self) -> &str {
        "skyline_attached_catalogs"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if self.0.attached.read().is_empty() {
            return Ok(plan);
        }
        let swap = |plan| {
            let LogicalPlan::TableScan(mut scan) = plan else {
                return Ok(Transformed::no(plan));
            };
            let (schema, table) = (scan.table_name.schema(), scan.table_name.table());
            let is_stock = schema.unwrap_or(&config.catalog.default_schema) == INFORMATION_SCHEMA
                && source_as_provider(&scan.source).is_ok_and(|table| table.is::<StreamingTable>());
            let known = TABLES.iter().find(|one| one.0.eq_ignore_ascii_case(table));
            let Some(&(name, depth)) = known.filter(|_| is_stock) else {
                return Ok(Transformed::no(LogicalPlan::TableScan(scan)));
            };
            let schema = scan.source.schema();
            scan.source = provider_as_source(Arc::new(InformationTable {
                name,
                depth,
                schema,
            }));
            Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
        };
        plan.transform_up_with_subqueries(swap).data()
    }
}

/// One of [`TABLES`].
#[derive(Debug)]
struct InformationTable {
    name: &'static str,
    depth: ListingDepth,
    schema: SchemaRef,
}

/// The filters that use only the first few columns of an [`InformationTable`], and those columns.
struct NameFilter {
    schema: SchemaRef,
    filters: Vec<Arc<dyn PhysicalExpr>>,
}

impl NameFilter {
    fn new(schema: SchemaRef, filters: &[Expr], session: &dyn Session) -> Result<Self> {
        let logical = DFSchema::try_from(schema.clone())?;
        // A filter on any other column cannot be planned.
        let planned = |filter: &Expr| session.create_physical_expr(filter.clone(), &logical).ok();
        let filters = filters.iter().filter_map(planned).collect();
        Ok(Self { schema, filters })
    }

    /// Returns whether a row that starts with `names` passes the filters.
    fn accepts(&self, names: &[&str]) -> Result<bool> {
        let column = |name: &&str| Arc::new(StringArray::from(vec![*name])) as ArrayRef;
        let row = RecordBatch::try_new(self.schema.clone(), names.iter().map(column).collect())?;
        for filter in &self.filters {
            if as_boolean_array(&filter.evaluate(&row)?.into_array(1)?)?.true_count() == 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

#[async_trait]
impl TableProvider for InformationTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match is_pushable(filter) {
            true => TableProviderFilterPushDown::Inexact,
            false => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let missing = || internal_datafusion_err!("{} cannot be listed in this session", self.name);
        let state: &SessionState = session.as_any().downcast_ref().ok_or_else(missing)?;
        let level = |width| {
            NameFilter::new(
                self.schema.project(&Vec::from_iter(0..width))?.into(),
                filters,
                session,
            )
        };
        let levels = (1..=3).map(level).collect::<Result<Vec<_>>>()?;
        // DataFusion applies the filters to the rows again, and reports any that fails.
        let wanted = |names: &[&str]| levels[names.len() - 1].accepts(names).unwrap_or(true);

        let listed =
            InformationSchemaProvider::new(list_catalogs(state, self.depth, &wanted).await?);
        let table = listed.table(self.name).await?.ok_or_else(missing)?;
        table.scan(session, projection, &[], limit).await
    }
}
