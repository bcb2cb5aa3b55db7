//! Questions about Arrow's types, and their names in messages.

use arrow::datatypes::DataType;
use itertools::Itertools;
pub use tenrel_plan::sql_type;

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

/// The type in which a table keeps the values of a query's column.
pub fn stored_type(data_type: &DataType) -> DataType {
    match decoded(data_type) {
        string if is_string(string) => DataType::Utf8View,
        DataType::Null => DataType::Int32,
        other => other.clone(),
    }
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
