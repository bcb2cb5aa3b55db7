//! Single values as text and as JSON. Each writer is chosen once for a column of a batch.

use std::collections::HashSet;
use std::ops::Range;

use arrow::array::{Array, AsArray, ListLikeArray, MapArray};
use arrow::datatypes::{DataType, Decimal128Type, DecimalType, Fields};
use arrow::error::ArrowError;
use arrow::util::display::{ArrayFormatter, FormatOptions};

use super::escaping;

type Result<T> = std::result::Result<T, ArrowError>;

/// Appends the value of a row.
pub type Writer<'a> = Box<dyn Fn(usize, &mut String) -> Result<()> + 'a>;

/// Values as people read them. Floats have the fewest digits that read back as the same float.
pub fn text<'a>(array: &'a dyn Array, null: &'static str) -> Result<Writer<'a>> {
    let options = FormatOptions::new().with_null("NULL").with_display_error(false);
    let formatter = ArrayFormatter::try_new(array, &options)?;
    let writer: Writer = match *array.data_type() {
        DataType::Dictionary(..) => decoding(array, |values| text(values, null))?,
        // Arrow's formatter would drop the last digits of a value wider than its declared precision.
        DataType::Decimal128(_, scale) => {
            let values = array.as_primitive::<Decimal128Type>();
            Box::new(move |row, out| {
                let scale = if values.value(row) == 0 { scale.max(0) } else { scale };
                out.push_str(&Decimal128Type::format_decimal(values.value(row), u8::MAX, scale));
                Ok(())
            })
        }
        DataType::Float16 | DataType::Float32 | DataType::Float64 => Box::new(move |row, out| {
            let start = out.len();
            formatter.value(row).write(out)?;
            if out[start..].ends_with("inf") {
                out.replace_range(out.len() - "inf".len().., "Infinity");
            }
            Ok(())
        }),
        _ => Box::new(move |row, out| formatter.value(row).write(out)),
    };
    Ok(or_null(array, null, writer))
}

/// Values as JSON. It has no numbers for NaN and the infinities, so these are strings.
pub fn json(array: &dyn Array) -> Result<Writer<'_>> {
    let writer: Writer = match array.data_type() {
        DataType::Dictionary(..) => decoding(array, json)?,
        DataType::List(_) => json_list(array.as_list::<i32>())?,
        DataType::LargeList(_) => json_list(array.as_list::<i64>())?,
        DataType::ListView(_) => json_list(array.as_list_view::<i32>())?,
        DataType::LargeListView(_) => json_list(array.as_list_view::<i64>())?,
        DataType::FixedSizeList(..) => json_list(array.as_fixed_size_list())?,
        DataType::Struct(fields) => json_object(fields, array.as_struct().columns())?,
        DataType::Map(..) => json_map(array.as_map())?,
        floats if floats.is_floating() => {
            let number = text(array, "null")?;
            quoted_if(number, |number| !number.ends_with(|last: char| last.is_ascii_digit()))
        }
        bare if bare.is_numeric() || *bare == DataType::Boolean => return text(array, "null"),
        _ => quoted_if(text(array, "")?, |_| true),
    };
    Ok(or_null(array, "null", writer))
}

/// An object with a key for each field, in order.
pub fn json_object<'a>(fields: &Fields, columns: &'a [impl AsRef<dyn Array>]) -> Result<Writer<'a>> {
    let keys: Vec<_> = distinct_names(fields).iter().map(|name| json_string(name) + ":").collect();
    let values = columns.iter().map(|column| json(column.as_ref())).collect::<Result<Vec<_>>>()?;
    Ok(Box::new(move |row, out| {
        enclosed(['{', '}'], 0..keys.len(), out, |field, out| {
            out.push_str(&keys[field]);
            values[field](row, out)
        })
    }))
}

/// A repeated name gets the first free suffix of `_1`, `_2` and so on, since readers keep one value a key.
fn distinct_names(fields: &Fields) -> Vec<String> {
    let mut taken: HashSet<_> = fields.iter().map(|field| field.name().clone()).collect();
    let mut seen = HashSet::new();
    let mut distinct = |name: &String| {
        let mut renamed = (1..).map(|number| format!("{name}_{number}"));
        if seen.insert(name.clone()) { None } else { renamed.find(|other| taken.insert(other.clone())) }
    };
    fields.iter().map(|field| distinct(field.name()).unwrap_or_else(|| field.name().clone())).collect()
}

fn json_list(lists: &impl ListLikeArray) -> Result<Writer<'_>> {
    let element = json(lists.values())?;
    Ok(Box::new(move |row, out| enclosed(['[', ']'], lists.element_range(row), out, &element)))
}

fn json_map(maps: &MapArray) -> Result<Writer<'_>> {
    let (key, value) = (quoted_if(text(maps.keys(), "")?, |_| true), json(maps.values())?);
    Ok(Box::new(move |row, out| {
        let entries = maps.value_offsets()[row] as usize..maps.value_offsets()[row + 1] as usize;
        enclosed(['{', '}'], entries, out, |entry, out| {
            key(entry, out)?;
            out.push(':');
            value(entry, out)
        })
    }))
}

fn enclosed(
    [open, close]: [char; 2],
    items: Range<usize>,
    out: &mut String,
    write: impl Fn(usize, &mut String) -> Result<()>,
) -> Result<()> {
    out.push(open);
    for item in items.clone() {
        if item > items.start {
            out.push(',');
        }
        write(item, out)?;
    }
    out.push(close);
    Ok(())
}

fn quoted_if(text: Writer<'_>, is_string: fn(&str) -> bool) -> Writer<'_> {
    Box::new(move |row, out| {
        let start = out.len();
        text(row, out)?;
        if is_string(&out[start..]) {
            let string = json_string(&out[start..]);
            out.replace_range(start.., &string);
        }
        Ok(())
    })
}

fn json_string(text: &str) -> String {
    ["\"", &escaping(text, |character| matches!(character, '"' | '\\' | ..' ')), "\""].concat()
}

fn decoding<'a>(array: &'a dyn Array, writer: impl Fn(&'a dyn Array) -> Result<Writer<'a>>) -> Result<Writer<'a>> {
    let dictionary = array.as_any_dictionary();
    // With no values every row is NULL, and no key is looked at.
    let keys = if dictionary.values().is_empty() { Vec::new() } else { dictionary.normalized_keys() };
    let value = writer(dictionary.values())?;
    Ok(Box::new(move |row, out| value(keys[row], out)))
}

fn or_null<'a>(array: &dyn Array, null: &'static str, writer: Writer<'a>) -> Writer<'a> {
    let Some(nulls) = array.logical_nulls() else { return writer };
    Box::new(move |row, out| {
        if nulls.is_valid(row) {
            return writer(row, out);
        }
        out.push_str(null);
        Ok(())
    })
}
