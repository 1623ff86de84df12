//! Builds the answer to `GetSqlInfo`, which tells drivers what the server and its SQL can do.
//!
//! Every key is answered, in the type that the JDBC driver casts it to. Only the two Substrait
//! versions are left out, as they have no value.

use std::collections::{BTreeMap, BTreeSet};

use arrow_flight::sql::SqlInfo::{self, *};
use arrow_flight::sql::metadata::SqlInfoDataBuilder;
use arrow_flight::sql::{self, SqlSupportedTransaction};
use datafusion::execution::SessionState;
use datafusion::logical_expr::DocSection;
use datafusion::logical_expr::scalar_doc_sections::{
    DOC_SECTION_CONDITIONAL, DOC_SECTION_DATETIME, DOC_SECTION_MATH, DOC_SECTION_OTHER,
    DOC_SECTION_REGEX, DOC_SECTION_STRING,
};
use datafusion::sql::sqlparser::dialect::dialect_from_str;

use super::FlightOptions;

/// The keys whose answer is true.
const YES: &[SqlInfo] = &[
    FlightSqlServerReadOnly,
    FlightSqlServerSql,
    SqlAllTablesAreSelectable,
    SqlCatalogAtStart,
    SqlCorrelatedSubqueriesSupported,
    SqlNullPlusNullIsNull,
    SqlSupportsColumnAliasing,
    SqlSupportsExpressionsInOrderBy,
    SqlSupportsNonNullableColumns,
    SqlSupportsOrderByUnrelated,
    SqlSupportsTableCorrelationNames,
];

/// The keys whose answer is false.
const NO: &[SqlInfo] = &[
    FlightSqlServerBulkIngestion,
    FlightSqlServerCancel,
    FlightSqlServerIngestTransactionsSupported,
    FlightSqlServerSubstrait,
    SqlBatchUpdatesSupported,
    SqlDataDefinitionCausesTransactionCommit,
    SqlDataDefinitionsInTransactionsIgnored,
    SqlDdlCatalog,
    SqlDdlSchema,
    SqlDdlTable,
    SqlLocatorsUpdateCopy,
    SqlMaxRowSizeIncludesBlobs,
    SqlNamedParametersSupported,
    SqlSavepointsSupported,
    SqlSelectForUpdateSupported,
    SqlStoredFunctionsUsingCallSyntaxSupported,
    SqlStoredProceduresSupported,
    // This key asks whether an alias must differ from the table's name.
    SqlSupportsDifferentTableCorrelationNames,
    SqlSupportsIntegrityEnhancementFacility,
    // `ESCAPE` takes only the backslash, and a tool would choose its own character.
    SqlSupportsLikeEscapeClause,
    SqlTransactionsSupported,
];

/// The keys of limits that the server does not have. Their answer is 0.
const UNLIMITED: &[SqlInfo] = &[
    SqlDbSchemaNameLength,
    SqlMaxBinaryLiteralLength,
    SqlMaxCatalogNameLength,
    SqlMaxCharLiteralLength,
    SqlMaxColumnNameLength,
    SqlMaxColumnsInGroupBy,
    SqlMaxColumnsInIndex,
    SqlMaxColumnsInOrderBy,
    SqlMaxColumnsInSelect,
    SqlMaxColumnsInTable,
    SqlMaxConnections,
    SqlMaxCursorNameLength,
    SqlMaxIndexLength,
    SqlMaxProcedureNameLength,
    SqlMaxRowSize,
    SqlMaxStatements,
    SqlMaxTableNameLength,
    SqlMaxTablesInSelect,
    SqlMaxUsernameLength,
];

/// The keywords of a query that are not keywords of SQL:2003.
const KEYWORDS: &[&str] = &[
    "APPROX", "DIFF", "EXPLAIN", "ILIKE", "LIMIT", "OFFSET", "QUALIFY", "SAMPLE", "SHOW", "SKYLINE",
];

// The following constants are sets of the protocol's enum values, with one bit for each value.
const FORWARD_ONLY: i32 = 1 << sql::SqlSupportedResultSetType::SqlResultSetTypeForwardOnly as i32;
const GRAMMAR: i32 = 1 << sql::SupportedSqlGrammar::SqlMinimumGrammar as i32;
const GROUP_BY: i32 = 1 << sql::SqlSupportedGroupBy::SqlGroupByUnrelated as i32
    | 1 << sql::SqlSupportedGroupBy::SqlGroupByBeyondSelect as i32;
const ISOLATION: i32 = 1 << sql::SqlTransactionIsolationLevel::SqlTransactionNone as i32;
const OUTER_JOINS: i32 = 1 << sql::SqlOuterJoinsSupportLevel::SqlLimitedOuterJoins as i32
    | 1 << sql::SqlOuterJoinsSupportLevel::SqlFullOuterJoins as i32;
const READ_ONLY: i32 =
    1 << sql::SqlSupportedResultSetConcurrency::SqlResultSetConcurrencyReadOnly as i32;
// `ANY` and `ALL` are not claimed, because DataFusion gives wrong rows if both sides name the same
// column of the same table.
const SUBQUERIES: i32 = 1 << sql::SqlSupportedSubqueries::SqlSubqueriesInComparisons as i32
    | 1 << sql::SqlSupportedSubqueries::SqlSubqueriesInExists as i32
    | 1 << sql::SqlSupportedSubqueries::SqlSubqueriesInIns as i32;
const UNIONS: i32 = 1 << sql::SqlSupportedUnions::SqlUnion as i32
    | 1 << sql::SqlSupportedUnions::SqlUnionAll as i32;

/// The keys whose answer is a 32-bit integer. For a set, 0 is the empty set, and for a timeout, 0
/// means that there is none.
const NUMBERS: &[(SqlInfo, i32)] = &[
    (FlightSqlServerStatementTimeout, 0),
    (
        FlightSqlServerTransaction,
        SqlSupportedTransaction::None as i32,
    ),
    (FlightSqlServerTransactionTimeout, 0),
    // Only the entry level of SQL-92 is claimed.
    (SqlAnsi92SupportedLevel, 1),
    (SqlCatalogsSupportedActions, 0),
    // The protocol calls this value an ordinal, but the drivers read it as a set.
    (SqlOuterJoinsSupportLevel, OUTER_JOINS),
    (SqlSchemasSupportedActions, 0),
    (SqlSupportedConcurrenciesForResultSetForwardOnly, READ_ONLY),
    (SqlSupportedConcurrenciesForResultSetScrollInsensitive, 0),
    (SqlSupportedConcurrenciesForResultSetScrollSensitive, 0),
    (SqlSupportedConcurrenciesForResultSetUnspecified, 0),
    (SqlSupportedGrammar, GRAMMAR),
    (SqlSupportedGroupBy, GROUP_BY),
    (SqlSupportedPositionedCommands, 0),
    (SqlSupportedResultSetTypes, FORWARD_ONLY),
    (SqlSupportedSubqueries, SUBQUERIES),
    (SqlSupportedTransactionsIsolationLevels, ISOLATION),
    (SqlSupportedUnions, UNIONS),
];

/// The keys whose answer is a fixed string.
const TEXTS: &[(SqlInfo, &str)] = &[
    (
        FlightSqlServerArrowVersion,
        datafusion::arrow::ARROW_VERSION,
    ),
    (FlightSqlServerName, env!("CARGO_PKG_NAME")),
    (FlightSqlServerVersion, env!("CARGO_PKG_VERSION")),
    (SqlCatalogTerm, "catalog"),
    (SqlExtraNameCharacters, ""),
    (SqlProcedureTerm, ""),
    (SqlSchemaTerm, "schema"),
    (SqlSearchStringEscape, "\\"),
];

/// Returns the answers to all keys, for a server with this session and these options.
pub(super) fn of(state: &SessionState, options: &FlightOptions) -> SqlInfoDataBuilder {
    let mut info = SqlInfoDataBuilder::new();
    YES.iter().for_each(|&key| info.append(key, true));
    NO.iter().for_each(|&key| info.append(key, false));
    UNLIMITED.iter().for_each(|&key| info.append(key, 0_i64));
    NUMBERS
        .iter()
        .for_each(|&(key, value)| info.append(key, value));
    TEXTS.iter().for_each(|&(key, text)| info.append(key, text));
    info.append(SqlKeywords, KEYWORDS);
    // DataFusion has `CAST`, but this key asks about the function `CONVERT`.
    info.append(SqlSupportsConvert, BTreeMap::new());
    // The protocol gives the default isolation 32 bits, but the JDBC driver accepts only 64.
    let isolation = sql::SqlTransactionIsolationLevel::SqlTransactionNone;
    info.append(SqlDefaultTransactionIsolation, isolation as i64);
    // The JDBC driver keeps only 32 bits of the length, so a larger limit is reported as none.
    let most_bytes = i32::try_from(options.max_sql_bytes).unwrap_or(0);
    info.append(SqlMaxStatementLength, i64::from(most_bytes));

    append_parser_settings(&mut info, state);
    for (key, sections) in [
        (SqlDatetimeFunctions, &[DOC_SECTION_DATETIME][..]),
        (SqlNumericFunctions, &[DOC_SECTION_MATH]),
        (SqlStringFunctions, &[DOC_SECTION_STRING, DOC_SECTION_REGEX]),
        (
            SqlSystemFunctions,
            &[DOC_SECTION_CONDITIONAL, DOC_SECTION_OTHER],
        ),
    ] {
        info.append(key, functions(state, sections));
    }
    info
}

/// Adds the answers that depend on the session's parser: the case and quoting of names, and the
/// order of NULLs.
fn append_parser_settings(info: &mut SqlInfoDataBuilder, state: &SessionState) {
    use sql::SqlNullOrdering::*;
    use sql::SqlSupportedCaseSensitivity::*;

    let parser = &state.config_options().sql_parser;
    // The protocol has no value for names that keep their case. Drivers take "unknown" to mean
    // that.
    let unquoted = match parser.enable_ident_normalization {
        true => SqlCaseSensitivityLowercase,
        false => SqlCaseSensitivityUnknown,
    };
    info.append(SqlIdentifierCase, unquoted as i32);
    info.append(SqlQuotedIdentifierCase, SqlCaseSensitivityUnknown as i32);

    let dialect = dialect_from_str(parser.dialect);
    let is_standard = dialect.is_none_or(|dialect| dialect.is_delimited_identifier_start('"'));
    info.append(SqlIdentifierQuoteChar, if is_standard { "\"" } else { "`" });

    let nulls = match parser.default_null_ordering.as_str() {
        "nulls_min" => SqlNullsSortedLow,
        "nulls_first" => SqlNullsSortedAtStart,
        "nulls_last" => SqlNullsSortedAtEnd,
        _ => SqlNullsSortedHigh,
    };
    info.append(SqlNullOrdering, nulls as i32);
}

/// Returns the sorted, uppercase names of the session's scalar functions that DataFusion documents
/// in one of `sections`.
fn functions(state: &SessionState, sections: &[DocSection]) -> Vec<String> {
    let found = state.scalar_functions().iter().filter(|(_, function)| {
        let documentation = function.documentation();
        documentation.is_some_and(|documentation| sections.contains(&documentation.doc_section))
    });
    let names: BTreeSet<_> = found.map(|(name, _)| name.to_uppercase()).collect();
    names.into_iter().collect()
}
