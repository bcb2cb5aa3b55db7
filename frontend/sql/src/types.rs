//! Arrow's types under their SQL names.

use arrow::datatypes::DataType;
use itertools::Itertools;

pub fn sql_type(data_type: &DataType) -> String {
    use DataType::*;
    let name = match data_type {
        Null => "NULL",
        Boolean => "BOOLEAN",
        Int8 => "TINYINT",
        Int16 => "SMALLINT",
        Int32 => "INTEGER",
        Int64 => "BIGINT",
        UInt8 => "TINYINT UNSIGNED",
        UInt16 => "SMALLINT UNSIGNED",
        UInt32 => "INTEGER UNSIGNED",
        UInt64 => "BIGINT UNSIGNED",
        Float16 | Float32 => "FLOAT",
        Float64 => "DOUBLE",
        Utf8 | LargeUtf8 | Utf8View => "VARCHAR",
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => "BYTEA",
        Date32 | Date64 => "DATE",
        Time32(_) | Time64(_) => "TIME",
        Timestamp(_, None) => "TIMESTAMP",
        Timestamp(_, Some(_)) => "TIMESTAMPTZ",
        Duration(_) | Interval(_) => "INTERVAL",
        Decimal32(p, s) | Decimal64(p, s) | Decimal128(p, s) | Decimal256(p, s) => return format!("DECIMAL({p}, {s})"),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) => {
            return format!("{}[]", sql_type(item.data_type()));
        }
        FixedSizeList(item, length) => return format!("{}[{length}]", sql_type(item.data_type())),
        Struct(fields) => {
            let fields = fields.iter().map(|field| format!("{} {}", field.name(), sql_type(field.data_type())));
            return format!("STRUCT({})", fields.format(", "));
        }
        Dictionary(_, values) => return sql_type(values),
        RunEndEncoded(_, values) => return sql_type(values.data_type()),
        Map(..) => "MAP",
        Union(..) => "UNION",
    };
    name.into()
}

/// The type of the values, however they are encoded.
pub(crate) fn decoded(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        other => other,
    }
}

pub(crate) fn is_list(data_type: &DataType) -> bool {
    matches!(data_type, DataType::List(_) | DataType::LargeList(_) | DataType::FixedSizeList(..))
}

pub(crate) fn is_string(data_type: &DataType) -> bool {
    matches!(decoded(data_type), DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View)
}

/// Replaces the names that Arrow and DataFusion give to types, where a message has them.
pub(crate) fn respell_types(message: &str) -> String {
    let words = message.chars().chunk_by(char::is_ascii_alphanumeric);
    let respell = |word: String| match word.as_str() {
        "Decimal128" => "DECIMAL".into(),
        "String" => "VARCHAR".into(),
        _ if word.starts_with(char::is_uppercase) => word.parse().map_or(word, |data_type| sql_type(&data_type)),
        _ => word,
    };
    words.into_iter().map(|(_, word)| respell(word.collect())).collect()
}

/// The levels of lists in a type, and what is inside them.
pub(crate) fn unwrap_lists(data_type: &DataType) -> (usize, &DataType) {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            let (depth, inner) = unwrap_lists(item.data_type());
            (depth + 1, inner)
        }
        other => (0, other),
    }
}
