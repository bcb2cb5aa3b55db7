//! Fact files and output files, with the options of `.input` and `.output`.

mod json;
mod order;
mod read;
mod write;

use std::path::{Path, PathBuf};

use itertools::Itertools;
use tenrel_plan::{Result, closest, plural};

pub(crate) use self::read::read;
pub use self::write::Destination;
pub(crate) use self::write::{check_destination, write};
use crate::declare::Relation;
use crate::dialect::Kind;
use crate::source::Span;
use crate::syntax::ast::Name;
use crate::values::{Style, Values};

const OPTIONS: [&str; 12] = [
    "IO",
    "columns",
    "compress",
    "dbname",
    "delimiter",
    "fact-dir",
    "filename",
    "format",
    "headers",
    "name",
    "output-dir",
    "rfc4180",
];

/// One `.input` or `.output`.
#[derive(Clone, Debug)]
pub(crate) struct Channel {
    span: Span,
    /// `None` for standard input or output.
    file: Option<String>,
    style: Style,
    delimiter: String,
    has_header: bool,
    is_compressed: bool,
    /// The field of a line that each attribute is read from.
    fields: Option<Vec<usize>>,
}

impl Channel {
    pub fn new(relation: &Relation, parameters: &[(Name, String)], is_input: bool, span: Span) -> Result<Self> {
        // Other options are for other tools, unless they look like a slip.
        for (Name { text, span }, _) in parameters.iter().filter(|(key, _)| !OPTIONS.contains(&key.text.as_str())) {
            if closest(text, OPTIONS).is_some() {
                return Err(span.invalid(format!("unknown option `{text}`")).suggesting(text, OPTIONS));
            }
        }
        let find = |name: &str| {
            parameters.iter().rfind(|(key, _)| key.text == name).map(|(key, value)| (value.as_str(), key.span))
        };
        let flag = |name: &str| match find(name) {
            None | Some(("false", _)) => Ok(false),
            Some(("true", _)) => Ok(true),
            Some((other, span)) => Err(span.invalid(format!("`{name}` must be true or false, not '{other}'"))),
        };
        let (is_file, is_json) = match find("IO") {
            None | Some(("file", _)) => (true, false),
            Some(("jsonfile", _)) => (true, true),
            Some(("json", _)) => (false, true),
            Some((standard, _)) if standard == if is_input { "stdin" } else { "stdout" } => (false, false),
            Some((other, span)) => {
                let error = span.unsupported(format!("`IO={other}` is not supported here"));
                return Err(error.with_help("the choices are file, jsonfile, json, and stdin or stdout"));
            }
        };
        let (is_quoted, is_compressed) =
            (flag("rfc4180")?, find("compress").is_some_and(|(value, _)| value != "false"));
        let style = match find("format") {
            Some(("object", _)) if is_json => Style::JsonObjects,
            _ if is_json => Style::JsonLists,
            _ if is_quoted => Style::Rfc4180,
            _ => Style::Bare,
        };
        let (delimiter, place) = find("delimiter").unwrap_or((if is_quoted { "," } else { "\t" }, span));
        if delimiter.is_empty() || is_quoted && delimiter.contains('"') {
            return Err(place.invalid("the delimiter cannot be empty, nor hold a quote under `rfc4180`"));
        }
        let extension = match (is_json, is_input) {
            (true, _) => "json",
            (_, true) => "facts",
            _ if is_compressed => "csv.gz",
            _ => "csv",
        };
        let file = find("filename").map_or_else(|| format!("{}.{extension}", relation.name), |(name, _)| name.into());
        let fields = find("columns").filter(|(list, _)| !list.is_empty()).map(|(list, span)| {
            let fields = list.split(':').map(|field| field.trim().parse::<u16>().map(usize::from)).try_collect();
            let wanted = relation.columns.len();
            let message = format!("`columns` must list {} from 0, as in \"2:0\"", plural(wanted, "position"));
            fields.ok().filter(|fields: &Vec<_>| fields.len() == wanted).ok_or_else(|| span.invalid(message))
        });
        let (delimiter, fields) = (delimiter.replace("\\t", "\t"), fields.transpose()?);
        Ok(Self {
            span,
            file: is_file.then_some(file),
            style,
            delimiter,
            has_header: flag("headers")?,
            is_compressed,
            fields,
        })
    }

    fn path(&self, folder: &Path) -> Option<PathBuf> {
        self.file.as_ref().map(|file| if folder == Path::new(".") { file.into() } else { folder.join(file) })
    }

    /// JSON has no form for a branch.
    fn check_types(&self, relation: &Relation, values: &Values) -> Result<()> {
        let mut types = relation.columns.iter().map(|column| column.ty).collect_vec();
        let mut next = 0;
        while let Some(&ty) = types.get(next).filter(|_| self.style.is_json()) {
            let ty = &values.types[ty];
            if ty.kind == Kind::Branch {
                return Err(self.span.unsupported(format!("JSON cannot hold the data type `{}`", ty.name)));
            }
            let unseen = ty.fields.iter().map(|field| field.ty).filter(|ty| !types.contains(ty)).unique().collect_vec();
            types.extend(unseen);
            next += 1;
        }
        Ok(())
    }
}
