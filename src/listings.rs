//! The rows of `SHOW` and `DESCRIBE`.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use itertools::Itertools;
use tenrel_plan::tensor::{Function, Level, Output};
use tenrel_plan::{Error, Result};
use tenrel_sql::{Name, Object, Query, sql_type};

use crate::Rows;
use crate::catalog::{Catalog, Entry, Origin};
use crate::settings::{SETTINGS, Setting, Settings};

pub(crate) fn text_table<const N: usize>(
    names: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<Rows> {
    let rows = rows.into_iter().collect_vec();
    let column =
        |index: usize| Arc::new(StringViewArray::from_iter_values(rows.iter().map(|row| &row[index]))) as ArrayRef;
    Ok(Rows::of(RecordBatch::try_from_iter(names.iter().enumerate().map(|(index, name)| (name, column(index))))?))
}

pub(crate) fn settings(settings: &Settings, name: Option<&Name>) -> Result<Rows> {
    let Some(name) = name else {
        return text_table(["name", "value"], SETTINGS.map(|(name, setting)| [name.into(), settings.get(setting)]));
    };
    let setting = Setting::named(&name.text).map_err(|error| error.at(name.span.clone()))?;
    text_table([&name.text.to_ascii_lowercase()], [[settings.get(setting)]])
}

fn output_type(function: &Function, output: &Output) -> String {
    match function.graph.ty(output.value) {
        _ if output.labels.is_some() => "VARCHAR".into(),
        item if function.graph.level(output.value) == Level::Item => item.sequence_name(),
        ty => ty.to_string(),
    }
}

fn inputs(function: &Function) -> String {
    function.parameters.iter().map(|parameter| format!("{} {}", parameter.name, parameter.type_name())).join(", ")
}

fn outputs(function: &Function) -> String {
    match &function.outputs[..] {
        [output] => output_type(function, output),
        several => several.iter().map(|output| format!("{} {}", output.name, output_type(function, output))).join(", "),
    }
}

pub(crate) fn objects(catalog: &Catalog, object: Object) -> Result<Rows> {
    let entries = catalog.all(object.into());
    match object {
        Object::Table => text_table(["name"], entries.map(|(name, _)| [name.into()])),
        Object::View => {
            let view = |(name, entry): (&str, &Entry)| match entry {
                Entry::View(statement) => Some([name.into(), statement.to_string()]),
                _ => None,
            };
            text_table(["name", "definition"], entries.filter_map(view))
        }
        Object::Model => {
            let model = |(name, entry): (&str, &Entry)| match entry {
                Entry::Model { function, origin } => {
                    let (format, source) = match origin {
                        Origin::File { format, path } => (format, path),
                        Origin::Trained(trained) => (&trained.kind, &trained.summary),
                    };
                    Some([name.into(), format.to_string(), inputs(function), outputs(function), source.clone()])
                }
                _ => None,
            };
            text_table(["name", "format", "inputs", "outputs", "source"], entries.filter_map(model))
        }
        Object::Function => {
            let function = |(name, entry): (&str, &Entry)| match entry {
                Entry::Function(function) => Some([name.into(), inputs(function), outputs(function)]),
                _ => None,
            };
            text_table(["name", "inputs", "outputs"], entries.filter_map(function))
        }
    }
}

pub(crate) fn columns(query: &Query) -> Result<Rows> {
    let columns = query.names.iter().zip(query.plan.schema().fields()).map(|(name, field)| {
        [name.clone(), sql_type(field.data_type()), if field.is_nullable() { "YES" } else { "NO" }.into()]
    });
    text_table(["column_name", "column_type", "null"], columns)
}

/// One row for each input, or for each of its features if they have names, and one for each output.
pub(crate) fn signature(entry: &Entry) -> Result<Rows> {
    let function = entry.function().ok_or_else(|| Error::internal("a function that is not one"))?;
    let mut rows = vec![];
    for parameter in &function.parameters {
        match &parameter.feature_names {
            Some(names) => {
                let types = (0..).map(|position| sql_type(&parameter.scalar_type(position)));
                rows.extend(names.iter().zip(types).map(|(name, ty)| ["input".into(), name.clone(), ty]))
            }
            None => rows.push(["input".into(), parameter.name.clone(), parameter.type_name()]),
        }
    }
    rows.extend(
        function.outputs.iter().map(|output| ["output".into(), output.name.clone(), output_type(function, output)]),
    );
    text_table(["role", "name", "type"], rows)
}
