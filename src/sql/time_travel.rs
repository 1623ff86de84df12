//! Plans time travel: a table with a version or a time, as in `FROM t VERSION AS OF 3`.
//!
//! DataFusion's planner of SQL cannot wait for a store. So the versions that a statement names are
//! opened first, and a relation planner hands them out.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::catalog::TableProvider;
use datafusion::common::{DFSchema, Result, ScalarValue, TableReference, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, FunctionArguments, ObjectName, TableFactor, TableVersion,
    VisitorMut,
};
use skyline_tables::{AsOf, ManifestTable};

use super::marker;
use crate::compat;
use crate::physical::AS_OF;

/// Returns `state` with a planner for the versions of Delta and Iceberg tables that `statement`
/// names, or `None` if it names none. The version of any other table is left to the session's own
/// planners, and is refused if they do not take it.
pub(super) async fn with_versions(
    state: &SessionState,
    statement: &mut Statement,
) -> Result<Option<SessionState>> {
    let mut written = VersionFinder::default();
    marker::visit(statement, &mut written);
    let mut opened = Vec::new();
    for (name, version) in written.0 {
        let Some(as_of) = as_of(&version, state)? else {
            continue;
        };
        let normalizes = state.config_options().sql_parser.enable_ident_normalization;
        let reference = object_name_to_table_reference(name.clone(), normalizes)?;
        let Ok(schema) = state.schema_for_ref(reference.clone()) else {
            continue;
        };
        let current = schema.table(reference.table()).await?;
        let current = (current.as_ref()).and_then(|table| table.downcast_ref::<ManifestTable>());
        let Some(current) = current else {
            continue;
        };
        let table = current.at(as_of.clone(), state).await?;
        opened.extend(table.map(|table| OpenedVersion {
            name,
            version,
            as_of,
            table: Arc::new(table),
        }));
    }
    if opened.is_empty() {
        return Ok(None);
    }
    let mut state = state.clone();
    state.register_relation_planner(Arc::new(VersionPlanner(opened)))?;
    Ok(Some(state))
}

/// A visitor that collects the distinct tables with a version.
#[derive(Default)]
struct VersionFinder(Vec<(ObjectName, TableVersion)>);

impl VisitorMut for VersionFinder {
    type Break = Infallible;

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Infallible> {
        if let TableFactor::Table {
            name,
            version: Some(version),
            ..
        } = table
        {
            let found = (name.clone(), version.clone());
            if !self.0.contains(&found) {
                self.0.push(found);
            }
        }
        ControlFlow::Continue(())
    }
}

/// Evaluates a clause, or returns `None` for a form that is not ours, such as Snowflake's `BEFORE`.
fn as_of(clause: &TableVersion, state: &SessionState) -> Result<Option<AsOf>> {
    let (is_time, value) = match clause {
        TableVersion::VersionAsOf(value) => (false, value),
        TableVersion::TimestampAsOf(value) | TableVersion::ForSystemTimeAsOf(value) => {
            (true, value)
        }
        TableVersion::Function(ast::Expr::Function(call)) => {
            let FunctionArguments::List(list) = &call.args else {
                return Ok(None);
            };
            let [
                FunctionArg::Named {
                    name,
                    arg: FunctionArgExpr::Expr(value),
                    ..
                },
            ] = &list.args[..]
            else {
                return Ok(None);
            };
            match format!("{} {name}", call.name).to_uppercase().as_str() {
                "AT VERSION" => (false, value),
                "AT TIMESTAMP" => (true, value),
                _ => return Ok(None),
            }
        }
        _ => return Ok(None),
    };
    let value = constant(value, state)?.filter(|value| !value.is_null());
    let (kind, text) = (
        value
            .as_ref()
            .map_or(DataType::Null, ScalarValue::data_type),
        value.as_ref().map(ToString::to_string).unwrap_or_default(),
    );
    let is_moment = matches!(
        kind,
        DataType::Timestamp(..) | DataType::Date32 | DataType::Date64
    );
    match value {
        Some(value) if is_time && (is_moment || kind.is_string()) => {
            Ok(Some(AsOf::Time(millis(value, state)?)))
        }
        // Snapshot ids are too long for many JSON readers, so a report gives them as text.
        Some(_) if !is_time && (kind.is_integer() || kind.is_string()) => {
            Ok(Some(text.parse().map_or(AsOf::Name(text), AsOf::Number)))
        }
        _ if is_time => plan_err!("{clause} needs a constant time, such as '2025-03-01 09:00:00Z'"),
        _ => plan_err!("{clause} needs a whole number, or a branch or tag in single quotes"),
    }
}

/// Returns the value of `expr`, or `None` if it is no constant.
fn constant(expr: &ast::Expr, state: &SessionState) -> Result<Option<ScalarValue>> {
    // `TIMESTAMP '09:00+02:00'` would lose its offset, and then be read in the session's zone.
    let expr = match expr {
        ast::Expr::TypedString(typed) => ast::Expr::Value(typed.value.clone()),
        ast::Expr::Identifier(_) | ast::Expr::Subquery(_) => return Ok(None),
        other => other.clone(),
    };
    let (expr, nothing) = (ast::ExprWithAlias { expr, alias: None }, DFSchema::empty());
    let expr = state.create_logical_expr_from_sql_expr(expr, &nothing)?;
    let context = SimplifyContext::builder()
        .with_config_options(state.config_options().clone())
        .with_current_time();
    let simplifier = ExprSimplifier::new(context.build());
    match simplifier.simplify(simplifier.coerce(expr, &nothing)?)? {
        Expr::Literal(value, _) => Ok(Some(value)),
        _ => Ok(None),
    }
}

/// Converts a time to milliseconds since 1970. One without a zone is in the session's, or in UTC.
fn millis(mut time: ScalarValue, state: &SessionState) -> Result<i64> {
    let zone = state.config_options().execution.time_zone.as_deref();
    let in_zone = |zone| DataType::Timestamp(TimeUnit::Microsecond, zone);
    if matches!(time.data_type(), DataType::Date32 | DataType::Date64) {
        time = time.cast_to(&in_zone(None))?;
    }
    match time.cast_to(&in_zone(Some(zone.unwrap_or("+00:00").into())))? {
        ScalarValue::TimestampMicrosecond(Some(micros), _) => Ok(micros.div_euclid(1000)),
        _ => plan_err!("{time} is no time"),
    }
}

/// One version of a table, with the words that name it in the statement.
#[derive(Debug)]
struct OpenedVersion {
    name: ObjectName,
    version: TableVersion,
    as_of: AsOf,
    table: Arc<dyn TableProvider>,
}

#[derive(Debug)]
struct VersionPlanner(Vec<OpenedVersion>);

impl RelationPlanner for VersionPlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        // The repair of `TABLESAMPLE` takes the sample off, and then asks for the table again.
        let TableFactor::Table {
            name,
            version: version @ Some(_),
            alias,
            sample: None,
            ..
        } = &mut relation
        else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let is_it = |o: &&OpenedVersion| o.name == *name && Some(&o.version) == version.as_ref();
        let Some(opened) = self.0.iter().find(is_it) else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        *version = None;
        let alias = alias.take();
        if let Some(part) = alias.as_ref().and_then(compat::ignored_in_alias) {
            return compat::refuse(part);
        }
        let LogicalPlan::TableScan(current) = context.plan(relation)? else {
            return plan_err!("{} is a CTE here, which has no versions", opened.name);
        };
        // DataFusion takes two scans of one name for equal, so each version gets a name of its own.
        let name = TableReference::bare(format!("{}{AS_OF}{}", current.table_name, opened.as_of));
        let scan = LogicalPlanBuilder::scan(name, provider_as_source(opened.table.clone()), None)?;
        let plan = scan.alias(current.table_name)?.build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(
            plan, alias,
        ))))
    }
}
