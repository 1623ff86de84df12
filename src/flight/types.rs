//! Maps Arrow types to the SQL names, codes and sizes that JDBC and ODBC drivers expect. The
//! protocol's name for both kinds of driver is XDBC.

use arrow_flight::error::FlightError;
use arrow_flight::sql::metadata::{XdbcTypeInfo, XdbcTypeInfoData, XdbcTypeInfoDataBuilder};
use arrow_flight::sql::{Nullable, Searchable, XdbcDataType, XdbcDatetimeSubcode};
use datafusion::arrow::datatypes::{DECIMAL256_MAX_PRECISION, DataType, IntervalUnit, TimeUnit::*};

/// The description that drivers get of an Arrow type.
pub(super) struct SqlType {
    /// The type's SQL name. Where `CAST` has a name for the type, this is that name.
    pub name: &'static str,
    code: XdbcDataType,
    /// The decimal digits of a number, the characters of a date or time, or the bytes of a
    /// fixed-size binary value.
    pub precision: Option<i32>,
    /// The number of digits after the decimal point.
    pub scale: Option<i32>,
}

impl SqlType {
    /// Describes `data_type`, which should be a type that `wire::field` sends. Views and
    /// dictionaries, for example, would come out as `OTHER`.
    pub fn of(data_type: &DataType) -> Self {
        use DataType::*;
        use XdbcDataType::*;

        let new = |name, code, precision, scale| Self {
            name,
            code,
            precision,
            scale,
        };
        let no_size = |name, code| new(name, code, None, None);
        let whole = |name, code, digits| new(name, code, Some(digits), Some(0));
        // `characters` is the length without a fraction of a second, such as 8 for `12:34:56`.
        let clock = |name, code, characters: i32, unit: &_| {
            let scale = match unit {
                Second => 0,
                Millisecond => 3,
                Microsecond => 6,
                Nanosecond => 9,
            };
            let point = i32::from(scale > 0);
            new(name, code, Some(characters + point + scale), Some(scale))
        };
        match data_type {
            Boolean => new("BOOLEAN", XdbcBit, Some(1), None),
            Int8 => whole("TINYINT", XdbcTinyint, 3),
            Int16 => whole("SMALLINT", XdbcSmallint, 5),
            Int32 => whole("INTEGER", XdbcInteger, 10),
            Int64 => whole("BIGINT", XdbcBigint, 19),
            UInt8 => whole("TINYINT UNSIGNED", XdbcTinyint, 3),
            UInt16 => whole("SMALLINT UNSIGNED", XdbcSmallint, 5),
            UInt32 => whole("INTEGER UNSIGNED", XdbcInteger, 10),
            UInt64 => whole("BIGINT UNSIGNED", XdbcBigint, 20),
            // The JDBC driver calls single precision FLOAT, and tools match columns to types by
            // that.
            Float32 => new("FLOAT", XdbcFloat, Some(7), None),
            Float64 => new("DOUBLE", XdbcDouble, Some(15), None),
            Decimal128(digits, scale) | Decimal256(digits, scale) => new(
                "DECIMAL",
                XdbcDecimal,
                Some((*digits).into()),
                Some((*scale).into()),
            ),
            Utf8 | LargeUtf8 => no_size("VARCHAR", XdbcVarchar),
            Binary | LargeBinary => no_size("BYTEA", XdbcVarbinary),
            FixedSizeBinary(bytes) => new("BYTEA", XdbcVarbinary, Some(*bytes), None),
            Date32 | Date64 => new("DATE", XdbcDate, Some(10), None),
            Time32(unit) | Time64(unit) => clock("TIME", XdbcTime, 8, unit),
            Timestamp(unit, None) => clock("TIMESTAMP", XdbcTimestamp, 19, unit),
            Timestamp(unit, Some(_)) => clock("TIMESTAMP WITH TIME ZONE", XdbcTimestamp, 19, unit),
            Interval(_) | Duration(_) => no_size("INTERVAL", XdbcInterval),
            List(_) | LargeList(_) | FixedSizeList(..) => no_size("ARRAY", XdbcUnknownType),
            Struct(_) => no_size("STRUCT", XdbcUnknownType),
            Map(..) => no_size("MAP", XdbcUnknownType),
            Null => no_size("NULL", XdbcUnknownType),
            _ => no_size("OTHER", XdbcUnknownType),
        }
    }

    pub fn is_text(&self) -> bool {
        self.code == XdbcDataType::XdbcVarchar
    }
}

/// Returns the answer to `GetXdbcTypeInfo`: each plain type that `CAST` takes, at its widest.
pub(super) fn listed() -> Result<XdbcTypeInfoData, FlightError> {
    use DataType::*;
    let signed = [Int8, Int16, Int32, Int64, Float32, Float64];
    let unsigned = [UInt8, UInt16, UInt32, UInt64];
    let others = [
        Boolean,
        Decimal256(DECIMAL256_MAX_PRECISION, DECIMAL256_MAX_PRECISION as i8),
        Utf8,
        Binary,
        Date32,
        Time64(Nanosecond),
        Timestamp(Nanosecond, None),
        Timestamp(Nanosecond, Some("UTC".into())),
        Interval(IntervalUnit::MonthDayNano),
    ];
    let mut types = XdbcTypeInfoDataBuilder::new();
    for data_type in signed.iter().chain(&unsigned).chain(&others) {
        types.append(info(data_type));
    }
    types.build()
}

/// Returns the row of `GetXdbcTypeInfo` for one type.
fn info(data_type: &DataType) -> XdbcTypeInfo {
    use XdbcDataType::*;
    use XdbcDatetimeSubcode::*;

    let sql = SqlType::of(data_type);
    let is_number = data_type.is_numeric();
    let prefix = match sql.code {
        XdbcVarchar => Some("'".to_owned()),
        XdbcVarbinary => Some("X'".to_owned()),
        XdbcDate | XdbcTime | XdbcTimestamp | XdbcInterval => Some(format!("{} '", sql.name)),
        _ => None,
    };
    let subcode = match sql.code {
        // The protocol uses the same subcode for a date and a year.
        XdbcDate => Some(XdbcSubcodeYear),
        XdbcTime => Some(XdbcSubcodeTime),
        XdbcTimestamp => Some(XdbcSubcodeTimestamp),
        _ => None,
    };
    XdbcTypeInfo {
        type_name: sql.name.into(),
        data_type: sql.code,
        column_size: sql.precision,
        literal_suffix: prefix.is_some().then(|| "'".into()),
        literal_prefix: prefix,
        create_params: (sql.code == XdbcDecimal).then(|| vec!["precision".into(), "scale".into()]),
        nullable: Nullable::NullabilityNullable,
        case_sensitive: sql.is_text(),
        searchable: match sql.is_text() {
            true => Searchable::Full,
            false => Searchable::Basic,
        },
        unsigned_attribute: is_number.then(|| data_type.is_unsigned_integer()),
        auto_increment: is_number.then_some(false),
        minimum_scale: sql.scale.map(|_| 0),
        maximum_scale: sql.scale,
        sql_data_type: subcode.map_or(sql.code, |_| XdbcDatetime),
        datetime_subcode: subcode,
        num_prec_radix: is_number.then_some(10),
        ..XdbcTypeInfo::default()
    }
}
