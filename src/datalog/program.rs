//! Gathering declarations, facts and rules into a text, and reading its results.

use std::collections::{BTreeSet, HashMap};
use std::marker::PhantomData;
use std::panic::Location;

use arrow::array::RecordBatch;
use itertools::Itertools;
use tenrel_plan::BatchFunction;

use super::code::{Code, Piece, identity, word};
use super::text::{self, Facts, Function, Table};
use super::values::sealed;
use super::{Atom, Condition, Join, Relation, Row};
use crate::{Error, Result, Session};

/// Relations, their facts, and rules. Nothing is checked but types until it is solved.
#[derive(Clone, Debug, Default)]
pub struct Program {
    /// Each line of the text, and the call that added it.
    lines: Vec<(Code, &'static Location<'static>)>,
    names: HashMap<u64, String>,
    facts: HashMap<String, Vec<Facts>>,
    outputs: BTreeSet<u64>,
}

/// The rows of a program's outputs.
#[derive(Clone, Debug)]
pub struct Solution(HashMap<u64, Table>);

impl Program {
    pub fn new() -> Self {
        Self::default()
    }

    /// A new relation, whatever its name, which is only for errors.
    #[track_caller]
    pub fn relation<R: Row>(&mut self, name: &str) -> Relation<R> {
        self.declare(name, None)
    }

    /// A new relation in which rows that agree in all but their last value become one, by `join`.
    #[track_caller]
    pub fn lattice<R: Row>(&mut self, name: &str, join: Join<R::Last>) -> Relation<R> {
        let (own, base) = (word("Lattice", self.names.len() + 1), <R::Last as sealed::Value>::NAME);
        self.add(Code::fill(&format!(".type {own} <: {base} .lattice {own}<> {{ Lub -> #(_, _) }}"), [join.0]));
        self.declare(name, Some(&format!("{own}<>")))
    }

    #[track_caller]
    fn declare<R: Row>(&mut self, name: &str, last: Option<&str>) -> Relation<R> {
        let (name, mut types) = (word(name, self.names.len() + 1), R::types().iter().map(|ty| ty.0).collect_vec());
        if let Some(last) = last {
            types.pop();
            types.push(last);
        }
        let attributes = (0..).zip(types).map(|(position, ty)| format!("_{position}: {ty}")).join(", ");
        self.add(Code::text(format!(".decl {name}({attributes})")));
        let relation = identity();
        self.names.insert(relation, name);
        Relation(relation, PhantomData)
    }

    #[track_caller]
    pub fn facts<R: Row>(&mut self, relation: Relation<R>, rows: impl IntoIterator<Item = R>) {
        let columns = R::columns(rows).into_iter().enumerate().map(|(at, column)| (format!("_{at}"), column));
        let batch = RecordBatch::try_from_iter(columns).expect("a row has a value, so its columns have one length");
        self.feed(relation.0, Facts::Rows((batch.schema(), vec![batch])));
    }

    /// Takes as facts the rows that a table or a view of the session has when the program is solved.
    #[track_caller]
    pub fn input<R: Row>(&mut self, relation: Relation<R>, table: &str) {
        self.feed(relation.0, Facts::Named(table.into()));
    }

    #[track_caller]
    fn feed(&mut self, relation: u64, facts: Facts) {
        let known = self.facts.entry(self.names.get(&relation).cloned().unwrap_or_default()).or_default();
        known.push(facts);
        if known.len() == 1 {
            self.add(Code::fill(".input #", [Code::of(Piece::Relation(relation))]));
        }
    }

    /// `head` holds wherever `body` does.
    #[track_caller]
    pub fn rule(&mut self, head: Atom, body: impl Into<Condition>) {
        self.add(Code::fill("# :- #.", [head.0, body.into().0]));
    }

    /// Keeps the relation's rows in the solution. Only what outputs depend on is computed.
    #[track_caller]
    pub fn output<R: Row>(&mut self, relation: Relation<R>) {
        if self.outputs.insert(relation.0) {
            self.add(Code::fill(".output #", [Code::of(Piece::Relation(relation.0))]));
        }
    }

    #[track_caller]
    fn add(&mut self, line: Code) {
        self.lines.push((line, Location::caller()));
    }

    /// Runs as a query of `session` does: with its settings, in its transaction, and under its monitor.
    pub fn solve(&self, session: &Session) -> Result<Solution> {
        let (mut lines, mut functions) = (vec![], vec![]);
        for (code, caller) in &self.lines {
            let foreign = || invalid(format!("a relation of another program is used at {caller}"));
            lines.push(self.write(code, &mut functions).ok_or_else(foreign)?);
        }
        // Rust has checked the types, and a lattice's own type would only ask for casts.
        let text = lines.join("\n") + "\n.pragma \"legacy\"";
        let functions = functions.into_iter().map(|(_, name, function)| (name, function.clone())).collect();
        let mut tables = text::solve(session, &text, &self.facts, &functions).map_err(|Error(error)| {
            let line =
                error.span.as_ref().and_then(|span| text.get(..span.start)).map(|lead| lead.matches('\n').count());
            let message = match line.filter(|&line| line < lines.len()) {
                Some(line) => format!("{}, at {}: {}", error.message, self.lines[line].1, shortened(&lines[line])),
                None => error.message.clone(),
            };
            Error(tenrel_plan::Error { message, span: None, ..error })
        })?;
        Ok(Solution(self.outputs.iter().filter_map(|id| Some((*id, tables.remove(&self.names[id])?))).collect()))
    }

    /// Variables are numbered as they appear. `None` if a relation is not of this program.
    fn write<'a>(&self, code: &'a Code, functions: &mut Vec<(u64, String, &'a Function)>) -> Option<String> {
        let (mut text, mut variables) = (String::new(), HashMap::new());
        let mut variable = |id| {
            let next = variables.len() + 1;
            format!("x{}", variables.entry(id).or_insert(next))
        };
        for piece in &code.0 {
            match piece {
                Piece::Text(own) => text += own,
                Piece::Variable(id) => text += &variable(*id),
                Piece::Any => text += &variable(identity()),
                Piece::Relation(id) => text += self.names.get(id)?,
                Piece::Function(id, function) => {
                    let position = functions.iter().position(|known| known.0 == *id).unwrap_or_else(|| {
                        functions.push((*id, word(function.name(), functions.len() + 1), function));
                        functions.len() - 1
                    });
                    text += &functions[position].1;
                }
            }
        }
        Some(text)
    }
}

fn invalid(message: impl Into<String>) -> Error {
    Error(tenrel_plan::Error::invalid(message))
}

fn shortened(line: &str) -> String {
    let shown = &line[..line.floor_char_boundary(240)];
    format!("{shown}{}", if shown.len() < line.len() { "..." } else { "" })
}

impl Solution {
    /// In no order. It fails unless the relation is an output of the program.
    pub fn rows<R: Row>(&self, relation: Relation<R>) -> Result<Vec<R>> {
        let (_, batches) =
            self.0.get(&relation.0).ok_or_else(|| invalid("this relation is no output of the program"))?;
        Ok(batches.iter().flat_map(|batch| (0..batch.num_rows()).map(|row| R::read(batch.columns(), row))).collect())
    }
}
