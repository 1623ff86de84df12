//! Decides what a client may run: queries on registered tables, and statements on its own settings
//! and temporary views.
//!
//! Every statement goes through [`plan`], which checks each stage before it starts the next:
//!
//! 1. The tokens must not have too many operators.
//! 2. The syntax tree must be of an allowed kind, and name only registered tables and the client's
//!    views.
//! 3. The logical plan must neither write nor read private metadata.
//!
//! A temporary view passes the same checks each time that it is read.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::config::CatalogOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{
    self, DFSchema, ResolvedTableReference, internal_err, plan_datafusion_err,
};
use datafusion::execution::SessionState;
use datafusion::execution::context::SQLOptions;
use datafusion::logical_expr::{self, DdlStatement, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, ObjectName, ObjectType, Set, ShowCreateObject};
use tonic::{Code, Status};

use super::client_catalog::ClientCatalog;
use super::settings::TIME_ZONE;
use super::syntax::{self, Parsed};
use super::views::View;
use super::{Result, definition, status};
use crate::sql;

/// The tables of `information_schema` that clients may read. The others show the server's settings,
/// and the SQL that registered its tables.
const PUBLIC_METADATA: [&str; 5] = ["tables", "columns", "schemata", "routines", "parameters"];
/// DataFusion's name for the setting that `SET TIME ZONE` changes.
const ENGINE_TIME_ZONE: &str = "datafusion.execution.time_zone";
/// The settings that a client may `SHOW`, with the words of each joined by periods.
const SHOWN_SETTINGS: [&str; 6] = [
    "skyline.rewrite_exists",
    "skyline.seed",
    "skyline.sampling",
    "time.zone",
    "timezone",
    ENGINE_TIME_ZONE,
];

/// A statement that has passed the checks of [`plan`].
pub(super) enum PermittedStatement {
    /// The plan of a statement that only reads.
    Query(LogicalPlan),
    /// A statement without a result.
    Change(Change),
}

/// A change to what the client's connection keeps.
pub(super) enum Change {
    /// The name and new value of a setting. Without a value, it goes back to the server's.
    Set(String, Option<String>),
    CreateView(View),
    DropViews(BTreeSet<ResolvedTableReference>),
    /// `CREATE ... IF NOT EXISTS` of a name that is taken.
    Nothing,
}

/// The outcome of [`plan`].
pub(super) struct Planned {
    pub statement: PermittedStatement,
    /// See [`Parsed::parameter_names`].
    pub parameter_names: Vec<String>,
    /// The temporary views that the statement reads, also through other views.
    pub views: Vec<View>,
}

fn refusal() -> Status {
    Status::permission_denied(
        "this server only runs queries on its tables, CREATE TEMPORARY VIEW, DROP of such a view, \
         and SET of skyline.* settings and TIME ZONE",
    )
}

fn not_found(name: &ResolvedTableReference) -> Status {
    let message = format!("this server has no table {name}, and reads no paths or URLs");
    status::status(Code::NotFound, &message)
}

/// Parses and plans one statement, or fails if the client may not run it. `state` is the
/// [session](ClientCatalog::state) of `catalog`.
pub(super) async fn plan(
    sql: &str,
    state: &SessionState,
    catalog: &Arc<ClientCatalog>,
) -> Result<Planned> {
    let options = catalog.server.config_options();
    let mut parsed = syntax::parse(sql, &options.sql_parser)?;
    let parameter_names = std::mem::take(&mut parsed.parameter_names);
    let mut reach = Reach::new(catalog);
    let written = match &parsed.statement {
        Statement::Statement(statement) => Some(statement.as_ref()),
        _ => None,
    };
    let statement = match written {
        Some(ast::Statement::CreateView(create)) if create.temporary => {
            PermittedStatement::Change(create_view(sql, create, catalog).await?)
        }
        Some(ast::Statement::Drop {
            object_type: ObjectType::View,
            names,
            if_exists,
            cascade,
            ..
        }) => PermittedStatement::Change(drop_views(names, *if_exists, *cascade, catalog).await?),
        Some(ast::Statement::ShowCreate {
            obj_type: ShowCreateObject::Table | ShowCreateObject::View,
            obj_name,
        }) => {
            let name = resolve(obj_name, catalog)?;
            reach
                .views
                .extend(catalog.views.get(&name).map(|_| name.clone()));
            PermittedStatement::Query(show_create(&name, catalog).await?)
        }
        _ => {
            // Planning alone may open files, so the statement's kind and tables are checked first.
            let kind = Kind::of(&parsed.statement)?;
            let defaults = &options.catalog;
            (reach.check(&parsed, &defaults.default_catalog, &defaults.default_schema)).await?;
            let plan = sql::plan(state, parsed.statement)
                .await
                .map_err(status::of)?;
            #[cfg(feature = "cli")]
            if reads_metadata(&plan, &defaults.default_schema, |t| {
                t == "tables" || t == "schemata"
            }) {
                (super::deferred::require_catalogs(None, state).await).map_err(status::of)?;
            }
            permit(plan, kind, defaults)?
        }
    };
    let views = reach
        .views
        .iter()
        .filter_map(|name| catalog.views.get(name));
    Ok(Planned {
        statement,
        parameter_names,
        views: views.map(|view| View::clone(view)).collect(),
    })
}

/// The kinds of statement that DataFusion may plan for a client.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Query,
    /// `SET` or `RESET`.
    Set,
    /// `SHOW` of one of the client's own settings.
    ShowSetting,
}

impl Kind {
    /// Returns the kind of `statement`, or fails if it is of none.
    fn of(statement: &Statement) -> Result<Self> {
        use ast::Statement::{
            ExplainTable, Query, ShowColumns, ShowFunctions, ShowTables, ShowVariable,
        };
        match statement {
            Statement::Explain(explain) => match &*explain.statement {
                // Only a `SHOW FUNCTIONS` that stands alone has its pattern escaped.
                Statement::Statement(inner) if matches!(**inner, ShowFunctions { .. }) => {
                    Err(refusal())
                }
                inner => Self::of(inner).map(|_| Self::Query),
            },
            Statement::Reset(_) => Ok(Self::Set),
            Statement::Statement(statement) => match statement.as_ref() {
                Query(_) | ExplainTable { .. } => Ok(Self::Query),
                ShowTables { .. } | ShowColumns { .. } | ShowFunctions { .. } => Ok(Self::Query),
                ast::Statement::Set(Set::SingleAssignment { .. } | Set::SetTimeZone { .. }) => {
                    Ok(Self::Set)
                }
                ShowVariable { variable } => {
                    let words: Vec<_> = variable.iter().map(|w| w.value.to_lowercase()).collect();
                    let is_own = SHOWN_SETTINGS.contains(&words.join(".").as_str());
                    is_own.then_some(Self::ShowSetting).ok_or_else(refusal)
                }
                _ => Err(refusal()),
            },
            _ => Err(refusal()),
        }
    }
}

/// Makes the last check, of the plan. `defaults` say where its short names were looked up.
fn permit(plan: LogicalPlan, kind: Kind, defaults: &CatalogOptions) -> Result<PermittedStatement> {
    use logical_expr::Statement::{ResetVariable, SetVariable};
    let (name, value) = match &plan {
        LogicalPlan::Statement(SetVariable(set)) => (&set.variable, Some(set.value.clone())),
        LogicalPlan::Statement(ResetVariable(reset)) => (&reset.variable, None),
        // `SHOW` is planned as a scan of a private table, which `only_reads` would refuse.
        _ if kind == Kind::ShowSetting || only_reads(&plan, &defaults.default_schema) => {
            return Ok(PermittedStatement::Query(plan));
        }
        _ => return Err(refusal()),
    };
    let change = match name.as_str() {
        ENGINE_TIME_ZONE => Change::Set(TIME_ZONE.into(), value),
        own if own.starts_with("skyline.") => {
            Change::Set(own.into(), value.or_else(|| Some("default".into())))
        }
        _ => return Err(refusal()),
    };
    Ok(PermittedStatement::Change(change))
}

/// Follows the names in a statement, through any temporary views, down to the server's tables.
struct Reach<'a> {
    catalog: &'a ClientCatalog,
    /// The operators so far. A view's count at each use, as its plan is copied to each. Without
    /// that, 50 views that each read the one before twice would never finish planning.
    operators: usize,
    /// The temporary views that were met.
    views: BTreeSet<ResolvedTableReference>,
    /// The other names that were met, which must be the server's tables.
    tables: BTreeSet<ResolvedTableReference>,
}

impl<'a> Reach<'a> {
    fn new(catalog: &'a ClientCatalog) -> Self {
        Self {
            catalog,
            operators: 0,
            views: BTreeSet::new(),
            tables: BTreeSet::new(),
        }
    }

    /// Fails if `parsed` is too large, or names anything but registered tables, table functions and
    /// temporary views that pass this check too. Short names are in `catalog` and `schema`.
    async fn check(&mut self, parsed: &Parsed, catalog: &str, schema: &str) -> Result<()> {
        self.add(parsed, catalog, schema)?;
        for name in &self.tables {
            require(name, self.catalog).await?;
        }
        Ok(())
    }

    /// Counts the operators of `parsed` and notes its names, and does the same for each view in it.
    fn add(&mut self, parsed: &Parsed, catalog: &str, schema: &str) -> Result<()> {
        self.operators += parsed.operators;
        syntax::check_operators(self.operators)?;
        let client = self.catalog;
        let names = client.server.resolve_table_references(&parsed.statement);
        for name in names.map_err(status::of)? {
            let resolved = name.clone().resolve(catalog, schema);
            if let Some(view) = client.views.get(&resolved) {
                let options = &client.server.config_options().sql_parser;
                let definition = parse_view(view, client)?;
                for _ in 0..syntax::uses(&parsed.statement, &name, options).max(1) {
                    self.add(&definition, &view.default_catalog, &view.default_schema)?;
                }
                self.views.insert(resolved);
            } else if !client.server.table_functions().contains_key(name.table()) {
                self.tables.insert(resolved);
            }
        }
        Ok(())
    }
}

/// Fails unless the server has a table or a view registered as `name`.
async fn require(name: &ResolvedTableReference, catalog: &ClientCatalog) -> Result<()> {
    #[cfg(feature = "cli")]
    (super::deferred::require(name, &catalog.server).await).map_err(status::of)?;
    match catalog.may_have(name) {
        true => Ok(()),
        false => Err(not_found(name)),
    }
}

/// Returns whether `name` is taken by a table or a view of the server's.
async fn is_servers(name: &ResolvedTableReference, catalog: &ClientCatalog) -> Result<bool> {
    let table = catalog.server_table(name).await;
    Ok(table.map_err(status::of)?.is_some())
}

/// Returns `name` in full, for a statement of the client's.
fn resolve(name: &ObjectName, catalog: &ClientCatalog) -> Result<ResolvedTableReference> {
    let options = catalog.server.config_options();
    let defaults = &options.catalog;
    let name = syntax::table_name(name, &options.sql_parser)?;
    Ok(name.resolve(&defaults.default_catalog, &defaults.default_schema))
}

/// Parses the `CREATE` of `view`. Its kind is checked, since the view may come from a ticket.
fn parse_view(view: &View, catalog: &ClientCatalog) -> Result<Parsed> {
    let mut parsed = syntax::parse(&view.sql, &catalog.server.config_options().sql_parser)?;
    if parsed.has_parameters {
        return Err(status::invalid("a view cannot have parameters"));
    }
    let Statement::Statement(statement) = &mut parsed.statement else {
        return Err(refusal());
    };
    let ast::Statement::CreateView(create) = statement.as_mut() else {
        return Err(refusal());
    };
    // The view exists by the time that it is read, and must be planned all the same.
    create.if_not_exists = false;
    Ok(parsed)
}

/// Checks and plans the query of a temporary view, for a statement that reads it.
pub(super) async fn plan_view(
    view: &View,
    catalog: &Arc<ClientCatalog>,
) -> common::Result<LogicalPlan> {
    let as_error = |status: Status| plan_datafusion_err!("{}", status.message());
    let parsed = parse_view(view, catalog).map_err(as_error)?;
    Reach::new(catalog)
        .check(&parsed, &view.default_catalog, &view.default_schema)
        .await
        .map_err(as_error)?;
    let plan = plan_checked_view(view, parsed, catalog).await?;
    plan.ok_or_else(|| as_error(refusal()))
}

/// Plans the query of a view whose names are checked. Returns `None` if a client may not run it.
async fn plan_checked_view(
    view: &View,
    parsed: Parsed,
    catalog: &Arc<ClientCatalog>,
) -> common::Result<Option<LogicalPlan>> {
    let mut state = catalog.state();
    let defaults = &mut state.config_mut().options_mut().catalog;
    defaults.default_catalog.clone_from(&view.default_catalog);
    defaults.default_schema.clone_from(&view.default_schema);
    let LogicalPlan::Ddl(DdlStatement::CreateView(create)) =
        sql::plan(&state, parsed.statement).await?
    else {
        return internal_err!("CREATE VIEW was planned as another statement");
    };
    if !only_reads(&create.input, &view.default_schema) {
        return Ok(None);
    }
    // A view's columns must have their final types, and names that differ without a qualifier.
    let plan = Arc::unwrap_or_clone(create.input);
    let plan = TypeCoercion::new().analyze(plan, state.config_options())?;
    DFSchema::try_from(plan.schema().as_arrow().clone())?.check_names()?;
    Ok(Some(plan))
}

/// Checks `CREATE TEMPORARY VIEW`, whose text is `sql`, and plans its query to see that it is valid.
async fn create_view(
    sql: &str,
    create: &ast::CreateView,
    catalog: &Arc<ClientCatalog>,
) -> Result<Change> {
    let name = resolve(&create.name, catalog)?;
    let home = catalog.server.catalog_list().catalog(&name.catalog);
    if home.and_then(|home| home.schema(&name.schema)).is_none() {
        let message = format!("no view can be made in {}.{}", name.catalog, name.schema);
        return Err(status::status(Code::NotFound, &message));
    }
    // For `SHOW COLUMNS`, DataFusion pastes the name into a query as it is.
    if name.table.contains('\'') {
        return Err(status::invalid("a view's name cannot have an apostrophe"));
    }
    let is_own = catalog.views.get(&name).is_some();
    if is_own || is_servers(&name, catalog).await? {
        let taken = |message: String| Err(status::status(Code::AlreadyExists, &message));
        if create.if_not_exists {
            return Ok(Change::Nothing);
        } else if !is_own {
            return taken(format!(
                "the server has a table {name}: choose another name"
            ));
        } else if !create.or_replace {
            return taken(format!("the view {name} exists: write CREATE OR REPLACE"));
        }
    }

    let defaults = &catalog.server.config_options().catalog;
    let view = View {
        sql: sql.into(),
        table: name.table.to_string(),
        catalog: name.catalog.to_string(),
        schema: name.schema.to_string(),
        default_catalog: defaults.default_catalog.clone(),
        default_schema: defaults.default_schema.clone(),
    };
    let (parsed, mut reach) = (parse_view(&view, catalog)?, Reach::new(catalog));
    (reach.check(&parsed, &view.default_catalog, &view.default_schema)).await?;
    if reach.views.contains(&name) {
        return Err(status::invalid(format!(
            "the view {name} would read itself"
        )));
    }
    let plan = plan_checked_view(&view, parsed, catalog).await;
    plan.map_err(status::of)?.ok_or_else(refusal)?;
    Ok(Change::CreateView(view))
}

/// Checks `DROP VIEW`. A view that others read is dropped only together with them.
async fn drop_views(
    names: &[ObjectName],
    if_exists: bool,
    cascade: bool,
    catalog: &ClientCatalog,
) -> Result<Change> {
    let mut dropped = BTreeSet::new();
    for name in names {
        let name = resolve(name, catalog)?;
        if catalog.views.get(&name).is_some() {
            dropped.insert(name);
        } else if is_servers(&name, catalog).await? {
            return Err(refusal());
        } else if !if_exists {
            let message = format!("this client has no temporary view {name}");
            return Err(status::status(Code::NotFound, &message));
        }
    }
    // Each pair is a view, and a name in its query.
    let mut reads = Vec::new();
    for view in catalog.views.iter() {
        let statement = parse_view(view, catalog)?.statement;
        let names = catalog.server.resolve_table_references(&statement);
        for name in names.map_err(status::of)? {
            let name = name.resolve(&view.default_catalog, &view.default_schema);
            reads.push((view.name(), name));
        }
    }
    while let Some((view, read)) =
        (reads.iter()).find(|(view, read)| dropped.contains(read) && !dropped.contains(view))
    {
        if !cascade {
            let message = format!("the view {view} reads {read}: drop it too, or add CASCADE");
            return Err(status::status(Code::FailedPrecondition, &message));
        }
        dropped.insert(view.clone());
    }
    Ok(Change::DropViews(dropped))
}

/// Plans `SHOW CREATE`. Only a client's own view is shown as it was written.
async fn show_create(
    name: &ResolvedTableReference,
    catalog: &ClientCatalog,
) -> Result<LogicalPlan> {
    if let Some(view) = catalog.views.get(name) {
        return definition::plan(name, &view.sql).map_err(status::of);
    }
    require(name, catalog).await?;
    let table = catalog.server_table(name).await;
    let table = table.map_err(status::of)?.ok_or_else(|| not_found(name))?;
    definition::plan(name, &definition::of(table.as_ref(), name)).map_err(status::of)
}

/// Returns whether `plan` writes nothing and reads no private table of `information_schema`. The
/// kind of statement does not tell, since a query can hide a write, as `SELECT ... INTO` does.
fn only_reads(plan: &LogicalPlan, default_schema: &str) -> bool {
    let read_only = SQLOptions::new()
        .with_allow_ddl(false)
        .with_allow_dml(false)
        .with_allow_statements(false);
    let is_private = |table: &str| !PUBLIC_METADATA.contains(&table);
    read_only.verify_plan(plan).is_ok() && !reads_metadata(plan, default_schema, is_private)
}

/// Returns whether `plan` reads a table of `information_schema` whose name passes `is_sought`. A
/// short name counts as in `default_schema`, which the client chooses.
pub(super) fn reads_metadata(
    plan: &LogicalPlan,
    default_schema: &str,
    is_sought: impl Fn(&str) -> bool,
) -> bool {
    let visited = plan.apply_with_subqueries(|plan| {
        let is_found = matches!(plan, LogicalPlan::TableScan(scan)
            if scan.table_name.schema().unwrap_or(default_schema) == "information_schema"
                && is_sought(scan.table_name.table()));
        Ok(match is_found {
            true => TreeNodeRecursion::Stop,
            false => TreeNodeRecursion::Continue,
        })
    });
    !matches!(visited, Ok(TreeNodeRecursion::Continue))
}
