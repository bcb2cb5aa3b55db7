//! A compiled program, and the ways for rows to enter and leave it.

use std::collections::{HashMap, HashSet};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{Array, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};
use cranelift_entity::PrimaryMap;
use tenrel_plan::fixpoint::{Contents, Fixpoint, RelationId};
use tenrel_plan::{Control, Error, ErrorKind, Result};

use crate::declare::{self, Declarations, Functors, Relation};
use crate::lower::Lowering;
use crate::rules::{self, Checker, Inliner};
use crate::syntax::ast::{Direction, Item};
use crate::values::{Rows, Values};
use crate::{Destination, Dialect, Environment, NoFunctors, Sources, files, syntax};

/// Enough for the deepest nesting that the limits allow.
const STACK_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Options<'a> {
    pub dialect: Dialect,
    pub environment: &'a dyn Environment,
    /// The program's symbols and records count against its memory limit.
    pub control: Arc<Control>,
    /// Where an included file is looked for, after the folder of the one that names it. `None` forbids including.
    pub include_folders: Option<&'a [PathBuf]>,
    /// Each is `NAME` or `NAME=text`.
    pub macros: &'a [String],
    /// Whether a value may be put in any subset type of its kind.
    pub is_legacy: bool,
    /// Whether to use magic sets even if the program does not ask for them.
    pub is_magic: bool,
}

impl Options<'_> {
    pub fn new(dialect: Dialect, control: Arc<Control>) -> Self {
        Self {
            dialect,
            environment: &NoFunctors,
            control,
            include_folders: None,
            macros: &[],
            is_legacy: false,
            is_magic: false,
        }
    }
}

/// A relation that has an `.input` or an `.output`.
#[derive(Clone, Debug)]
pub struct Port {
    pub relation: RelationId,
    /// With the names of the instances that it is in.
    pub name: String,
    /// Of its plain rows. Symbols are `Utf8View`, and so are records, as their text. No field is nullable.
    pub schema: SchemaRef,
    /// Its name in its declaration.
    pub span: std::ops::Range<usize>,
}

/// It holds the tables of symbols and records, which only grow. So compile it again for each run.
#[derive(Debug)]
pub struct Program {
    fixpoint: Fixpoint,
    facts: Contents,
    relations: PrimaryMap<RelationId, Relation>,
    pragmas: HashMap<String, String>,
    values: Arc<Values>,
    file_option: Option<std::ops::Range<usize>>,
}

impl Program {
    /// Adds what is included to `sources`, where the spans of errors are, now and when the program runs.
    pub fn compile(sources: &mut Sources, options: &Options) -> Result<Self> {
        stacker::maybe_grow(STACK_BYTES / 2, STACK_BYTES, || {
            let items = syntax::parse(sources, options)?;
            let placed = declare::instantiate(&items)?;
            let declarations = Declarations::gather(&placed)?;
            let values = Arc::new(Values::new(options.dialect, declarations.types.clone(), options.control.clone())?);
            let mut checker = Checker {
                declarations: &declarations,
                functors: Functors::declare(&placed, &declarations.types, options.environment)?,
                values: &values,
                total_size: 0,
                checks_subtypes: !options.is_legacy && !declarations.pragmas.contains_key("legacy"),
            };
            let mut rules = vec![];
            for (item, scope) in &placed {
                options.control.check()?;
                if let Item::Rule(rule) = item {
                    checker.check(rule, scope, &mut rules)?;
                }
            }
            let components = rules::stratify(&rules, &declarations)?;
            let mut lowering = Lowering::new(&declarations, &mut checker.functors, sources, &values, components)?;
            let mut rules = Inliner::run(rules, &declarations)?;
            if options.is_magic || declarations.asks_for_magic() {
                rules = lowering.with_magic_sets(rules)?;
            }
            rules.into_iter().try_for_each(|rule| lowering.add(rule))?;
            let (fixpoint, facts) = lowering.finish()?;
            let file_option = placed.iter().find_map(|(item, _)| match item {
                Item::Directive(directive) if directive.direction != Direction::LimitSize => {
                    directive.parameters.first().map(|(key, _)| key.span.range())
                }
                _ => None,
            });
            let Declarations { relations, pragmas, .. } = declarations;
            Ok(Self { fixpoint, facts, relations, pragmas, values, file_option })
        })
    }

    /// Its results are the relations that have an `.output` or a `.printsize`.
    pub fn fixpoint(&self) -> &Fixpoint {
        &self.fixpoint
    }

    /// The facts in the program's text, to which those of the inputs are to be added.
    pub fn facts(&self) -> Contents {
        self.facts.clone()
    }

    /// The first option of an `.input` or an `.output`, for a caller that gives it no files.
    pub fn file_option(&self) -> Option<std::ops::Range<usize>> {
        self.file_option.clone()
    }

    pub fn pragma(&self, key: &str) -> Option<&str> {
        self.pragmas.get(key).map(String::as_str)
    }

    /// What has gone wrong without being an error, since this was last called.
    pub fn take_warnings(&self) -> Vec<String> {
        self.values.take_warnings()
    }

    pub fn inputs(&self) -> Vec<Port> {
        self.relations.iter().filter(|(_, relation)| !relation.inputs.is_empty()).map(|(id, _)| self.port(id)).collect()
    }

    pub fn outputs(&self) -> Vec<Port> {
        self.relations
            .iter()
            .filter(|(_, relation)| !relation.outputs.is_empty())
            .map(|(id, _)| self.port(id))
            .collect()
    }

    fn port(&self, relation: RelationId) -> Port {
        let (Relation { name, columns, span, .. }, values) = (&self.relations[relation], &self.values);
        let fields = columns
            .iter()
            .map(|column| Field::new(&column.name, values.dialect.plain_type(values.types[column.ty].kind), false));
        Port {
            relation,
            name: name.clone(),
            schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())),
            span: span.range(),
        }
    }

    /// Plain rows as facts of a relation. Columns go by position, and are cast as Arrow does. NULL is an error.
    pub fn encode(&self, relation: RelationId, plain: &RecordBatch) -> Result<RecordBatch> {
        let Relation { name, columns, .. } = &self.relations[relation];
        if plain.num_columns() != columns.len() {
            let wanted = tenrel_plan::plural(columns.len(), "attribute");
            return Err(Error::invalid(format!("`{name}` has {wanted}, but its rows have {}", plain.num_columns())));
        }
        let stored = plain.columns().iter().zip(columns).map(|(array, column)| {
            let place = format!("the attribute `{}` of `{name}`", column.name);
            if array.logical_null_count() > 0 {
                let help = format!("read it from a view that drops those rows: ... WHERE {} IS NOT NULL", column.name);
                return Err(Error::new(ErrorKind::Data, format!("{place} cannot be NULL")).with_help(help));
            }
            self.values.stored(array, column.ty).map_err(|error| match error.kind {
                ErrorKind::Data | ErrorKind::Overflow => Error { message: format!("in {place}: {error}"), ..error },
                _ => error,
            })
        });
        batch(self.fixpoint.relations[relation].schema.clone(), stored, plain.num_rows())
    }

    /// Rows of a result as plain rows, in the schema of its [`Port`].
    pub fn decode(&self, relation: RelationId, stored: &RecordBatch) -> Result<RecordBatch> {
        let columns = stored.columns().iter().zip(&self.relations[relation].columns);
        batch(
            self.port(relation).schema,
            columns.map(|(array, column)| self.values.plain(array, column.ty)),
            stored.num_rows(),
        )
    }

    /// [`Self::facts`], with those of the files of the inputs that some result depends on.
    pub fn read_facts(&self, folder: &Path) -> Result<Contents> {
        let needed: HashSet<_> = self.fixpoint.strata().into_iter().flat_map(|stratum| stratum.relations).collect();
        let mut facts = self.facts();
        for (id, relation) in self.relations.iter().filter(|(id, _)| needed.contains(id)) {
            let mut rows = Rows::new(self.fixpoint.relations[id].schema.clone());
            relation
                .inputs
                .iter()
                .try_for_each(|channel| files::read(channel, relation, folder, &self.values, &mut rows))?;
            facts[id].extend(rows.finish()?);
        }
        Ok(facts)
    }

    /// Fails if [`Self::write_results`] is sure to.
    pub fn check_destination(&self, destination: Destination) -> Result<()> {
        self.relations.values().try_for_each(|relation| files::check_destination(relation, destination, &self.values))
    }

    /// Does what each `.output` and `.printsize` says. After an error, no file has changed.
    pub fn write_results(
        &self,
        mut results: Contents,
        destination: Destination,
        standard_output: &mut dyn Write,
    ) -> Result<()> {
        let results = self.relations.iter().map(|(id, relation)| (relation, std::mem::take(&mut results[id])));
        files::write(results, destination, &self.values, standard_output)
    }
}

fn batch(schema: SchemaRef, columns: impl Iterator<Item = Result<Arc<dyn Array>>>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema, columns.collect::<Result<_>>()?, &options)?)
}
