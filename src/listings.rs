//! The rows of `SHOW` and `DESCRIBE`.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use itertools::Itertools;
use tenrel_plan::tensor::{Function, Level, Output};
use tenrel_plan::{Error, Result};
use tenrel_sql::{External, Name, Object, Query, sql_type};

use crate::Rows;
use crate::catalog::Catalog;
use crate::entry::{Entry, Origin};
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

fn external_inputs(function: &External) -> impl Iterator<Item = [String; 2]> {
    (1..).zip(&function.parameters).map(|(number, data_type)| [format!("${number}"), sql_type(data_type)])
}

/// The inputs and the outputs.
fn types(entry: &Entry) -> [String; 2] {
    match entry {
        Entry::External(function) => {
            [external_inputs(function).map(|input| input.join(" ")).join(", "), sql_type(&function.result)]
        }
        other => other.function().map(|function| [inputs(function), outputs(function)]).unwrap_or_default(),
    }
}

pub(crate) fn objects(catalog: &Catalog, object: Object) -> Result<Rows> {
    if object == Object::Table {
        return text_table(["name"], catalog.all(object.into()).map(|slot| [slot.name.clone()]));
    }
    let entries: Vec<_> =
        catalog.of_kind(object).map(|slot| slot.entry().map(|entry| (slot.name.clone(), entry))).try_collect()?;
    let entries = entries.into_iter().map(|(name, entry)| (name, entry, types(entry)));
    match object {
        Object::View => {
            let view = |(name, entry, _): (String, &Entry, _)| match entry {
                Entry::View(statement) => Some([name, statement.to_string()]),
                _ => None,
            };
            text_table(["name", "definition"], entries.filter_map(view))
        }
        Object::Program => {
            let program = |(name, entry, _): (String, &Entry, _)| match entry {
                Entry::Program(program) => Some([name, "datalog".into(), program.text.to_string()]),
                _ => None,
            };
            text_table(["name", "language", "definition"], entries.filter_map(program))
        }
        Object::Model => {
            let model = |(name, entry, [inputs, outputs]): (String, &Entry, [String; 2])| {
                let (format, source) = match entry {
                    Entry::Model { origin: Origin::File { format, path }, .. } => (format, path),
                    Entry::Model { origin: Origin::Trained(trained), .. } => (&trained.kind, &trained.summary),
                    _ => return None,
                };
                Some([name, format.clone(), inputs, outputs, source.clone()])
            };
            text_table(["name", "format", "inputs", "outputs", "source"], entries.filter_map(model))
        }
        _ => text_table(
            ["name", "inputs", "outputs"],
            entries.map(|(name, _, [inputs, outputs])| [name, inputs, outputs]),
        ),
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
    if let Entry::External(function) = entry {
        let inputs = external_inputs(function).map(|[name, ty]| ["input".into(), name, ty]);
        return text_table(
            ["role", "name", "type"],
            inputs.chain([["output".into(), "result".into(), sql_type(&function.result)]]),
        );
    }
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
