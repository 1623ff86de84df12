//! The keywords that Tab offers and the editor highlights, grouped by where they can stand.
//!
//! Each list is a string of entries separated by spaces. `+` joins the words of a phrase, so
//! `ORDER+BY` is offered as `ORDER BY`.

/// The keywords that start a statement.
pub(super) const VERBS: &str = "SELECT WITH FROM VALUES EXPLAIN DESCRIBE SHOW SET RESET CREATE DROP \
    COPY INSERT+INTO UPDATE DELETE+FROM PREPARE EXECUTE DEALLOCATE ATTACH DETACH";

/// The keywords that can stand where a value or a name could.
pub(super) const BEFORE_VALUES: &str = "SELECT DISTINCT ALL CASE WHEN CAST TRY_CAST NOT EXISTS NULL \
    TRUE FALSE INTERVAL VALUES WITH PARTITION+BY ORDER+BY";

/// The keywords that can follow a value or a name.
pub(super) const AFTER_VALUES: &str = "FROM WHERE GROUP+BY HAVING QUALIFY WINDOW ORDER+BY LIMIT \
    OFFSET AS AND OR NOT IN IS LIKE ILIKE BETWEEN ASC DESC NULLS JOIN INNER LEFT RIGHT FULL CROSS \
    NATURAL ON USING UNION INTERSECT EXCEPT EXCLUDE REPLACE OVER FILTER WHEN THEN ELSE END SELECT \
    VALUES SET TO STORED+AS LOCATION OPTIONS PARTITIONED+BY ROWS RANGE PRECEDING FOLLOWING \
    SKYLINE+OF APPROX+SKYLINE";

/// The keywords that can follow a value in the skyline clause.
pub(super) const IN_SKYLINES: &str =
    "OF MIN MAX DIFF THEN PICK WITHIN SECONDS MILLISECONDS MINUTES ROWS";

/// The keywords that can follow the ε and δ of `APPROX SKYLINE`.
pub(super) const AFTER_GUARANTEES: &str = "PER+GROUP WITHIN OF PICK";

/// The words that end the time of `WITHIN`.
pub(super) const TIME_UNITS: &str = "SECOND SECONDS MILLISECOND MILLISECONDS MINUTE MINUTES";

/// Pairs of one or two keywords, and the list of keywords that usually follow them. The first match
/// is used, so `APPROX SKYLINE` must come before `SKYLINE`.
pub(super) const NEXT_KEYWORDS: [(&str, &str); 20] = [
    ("APPROX SKYLINE", "SAMPLE OF"),
    ("STORED AS", "PARQUET CSV JSON ARROW DELTA ICEBERG"),
    ("APPROX", "SKYLINE"),
    ("SKYLINE", "OF"),
    ("GROUP", "BY"),
    ("ORDER", "BY"),
    ("PARTITION", "BY"),
    ("PARTITIONED", "BY"),
    ("STORED", "AS"),
    ("NULLS", "FIRST LAST"),
    ("IS", "NULL NOT TRUE FALSE DISTINCT+FROM"),
    ("INSERT", "INTO"),
    ("DELETE", "FROM"),
    ("CREATE", "TABLE VIEW EXTERNAL+TABLE OR+REPLACE SCHEMA"),
    ("OR REPLACE", "TABLE VIEW EXTERNAL+TABLE"),
    ("EXTERNAL", "TABLE"),
    ("DROP", "TABLE VIEW SCHEMA"),
    ("EXPLAIN", "ANALYZE VERBOSE FORMAT SELECT WITH"),
    ("SHOW", "TABLES COLUMNS+FROM FUNCTIONS ALL CREATE+TABLE"),
    ("UNION", "ALL SELECT"),
];

/// The names of common SQL types, as for `CAST`.
pub(super) const TYPES: &str = "BIGINT BOOLEAN DATE DECIMAL DOUBLE FLOAT INTEGER SMALLINT TEXT TIME \
    TIMESTAMP VARCHAR";

/// The keywords that, like an operator, are followed by a value or a name.
pub(super) const WANT_VALUES: &str = "SELECT DISTINCT ALL WHERE BY HAVING QUALIFY AND OR NOT IN LIKE \
    ILIKE BETWEEN ON USING CASE WHEN THEN ELSE OF SET AS FROM JOIN LIMIT OFFSET PICK WITHIN SAMPLE";

/// The keywords that are followed by a table.
pub(super) const WANT_TABLES: &str = "FROM JOIN INTO UPDATE TABLE VIEW DESCRIBE COPY";

/// The keywords that start a clause of a statement.
pub(super) const CLAUSES: &str = "SELECT FROM WHERE GROUP HAVING QUALIFY WINDOW ORDER LIMIT SKYLINE \
    SET VALUES";

/// Returns the entries of `list`, with spaces between the words of each phrase.
pub(super) fn phrases(list: &str) -> impl Iterator<Item = String> {
    (list.split_whitespace()).map(|phrase| phrase.replace('+', " "))
}

/// Returns whether `word`, in any case, is highlighted as a keyword and not taken for an alias.
pub(super) fn is_keyword(word: &str) -> bool {
    let lists = [
        VERBS,
        BEFORE_VALUES,
        AFTER_VALUES,
        IN_SKYLINES,
        AFTER_GUARANTEES,
        WANT_VALUES,
    ];
    let mut words = lists.iter().flat_map(|list| list.split([' ', '+']));
    words.any(|keyword| keyword.eq_ignore_ascii_case(word))
}
