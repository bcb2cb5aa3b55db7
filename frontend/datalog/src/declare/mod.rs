//! What a program declares: types, relations, lattices and functors, and where relations are read and written.

mod components;
mod functors;
mod types;

use std::collections::HashMap;
use std::sync::Arc;

use cranelift_entity::PrimaryMap;
use tenrel_plan::Result;
use tenrel_plan::fixpoint::RelationId;

pub use self::components::{Placed, Scope, instantiate};
pub use self::functors::{Callee, Functors, Parameter};
pub use self::types::{BranchId, Field, TypeId, Types};
use crate::files::Channel;
use crate::source::Span;
use crate::syntax::ast::{self, Direction, Item, Name, Term};

const MAX_ATTRIBUTES: usize = 1000;

#[derive(Clone, Debug)]
pub struct Relation {
    pub name: String,
    pub span: Span,
    pub columns: Vec<Field>,
    pub merge: Merging,
    pub is_inline: bool,
    /// Whether it asks for magic sets, or against them.
    pub magic: Option<bool>,
    pub limit: Option<usize>,
    pub inputs: Vec<Channel>,
    pub outputs: Vec<Channel>,
    pub prints_size: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Merging {
    Set,
    Equivalence,
    Choice(Vec<Vec<usize>>),
    /// The columns from this one on are elements of lattices.
    Lattice(usize),
}

impl Relation {
    pub fn is_result(&self) -> bool {
        self.prints_size || !self.outputs.is_empty()
    }
}

pub struct Lattice<'a> {
    pub join: &'a Term,
    pub meet: Option<&'a Term>,
    pub bottom: Option<&'a Term>,
    pub scope: &'a Scope,
}

pub struct Declarations<'a> {
    pub types: Arc<Types>,
    pub relations: PrimaryMap<RelationId, Relation>,
    pub lattices: HashMap<TypeId, Lattice<'a>>,
    pub pragmas: HashMap<String, String>,
    names: HashMap<String, RelationId>,
}

impl<'a> Declarations<'a> {
    pub fn gather(items: &'a [Placed]) -> Result<Self> {
        let types = Arc::new(Types::declare(items)?);
        let (relations, lattices, pragmas, names) = Default::default();
        let mut declarations = Self { types, relations, lattices, pragmas, names };
        for (item, scope) in items {
            match item {
                Item::Lattice(lattice) => declarations.add_lattice(lattice, scope)?,
                Item::Pragma(key, value) => _ = declarations.pragmas.insert(key.clone(), value.clone()),
                _ => {}
            }
        }
        for (item, scope) in items {
            if let Item::Relation(relation) = item {
                relation.names.iter().try_for_each(|name| declarations.add_relation(name, relation, scope))?;
            }
        }
        for (item, scope) in items {
            let Item::Directive(directive) = item else { continue };
            for name in &directive.relations {
                let relation = declarations.relation(name, scope)?;
                declarations.relations[relation].direct(directive.direction, &directive.parameters, name.span)?;
            }
        }
        Ok(declarations)
    }

    pub fn relation(&self, name: &Name, scope: &Scope) -> Result<RelationId> {
        scope.resolve(&self.names, &name.text, name.span, "relation")
    }

    pub fn asks_for_magic(&self) -> bool {
        self.pragmas.contains_key("magic-transform")
            || self.relations.values().any(|relation| relation.magic == Some(true))
    }

    fn add_lattice(&mut self, lattice: &'a ast::Lattice, scope: &'a Scope) -> Result<()> {
        const OPERATORS: [&str; 5] = ["Bottom", "Top", "Lub", "Glb", "Leq"];
        if let Some((name, _)) = lattice.operators.iter().find(|(name, _)| !OPERATORS.contains(&name.text.as_str())) {
            let error = name.span.invalid(format!("a lattice has no operator `{}`", name.text));
            return Err(error.suggesting(&name.text, OPERATORS));
        }
        let operator = |wanted| lattice.operators.iter().find(|(name, _)| name.text == wanted).map(|(_, term)| term);
        let Name { text, span } = &lattice.ty;
        let join = operator("Lub").ok_or_else(|| span.invalid(format!("the lattice `{text}` needs a `Lub`")))?;
        let declared = Lattice { join, meet: operator("Glb"), bottom: operator("Bottom"), scope };
        match self.lattices.insert(self.types.named(&lattice.ty, scope)?, declared) {
            Some(_) => Err(span
                .invalid(format!("the type `{text}` is already a lattice"))
                .with_help("give each lattice a type of its own, as in `.type Cost <: number`")),
            None => Ok(()),
        }
    }

    fn add_relation(&mut self, name: &Name, declared: &ast::Relation, scope: &Scope) -> Result<()> {
        let (full, span) = (scope.qualify(&name.text), name.span);
        if self.names.insert(full.clone(), self.relations.next_key()).is_some() {
            return Err(span.invalid(format!("the relation `{full}` is declared twice")));
        }
        if declared.attributes.len() > MAX_ATTRIBUTES {
            return Err(span.limit(format!("`{full}` passes the limit of {MAX_ATTRIBUTES} attributes")));
        }
        let columns = self.types.fields(&declared.attributes, scope)?;
        let mut relation = Relation {
            merge: self.merging(declared, &columns, span)?,
            name: full,
            span,
            columns,
            is_inline: declared.is_inline,
            magic: declared.magic,
            limit: None,
            inputs: vec![],
            outputs: vec![],
            prints_size: false,
        };
        declared.directions.iter().try_for_each(|&direction| relation.direct(direction, &[], span))?;
        self.relations.push(relation);
        Ok(())
    }

    fn merging(&self, declared: &ast::Relation, columns: &[Field], span: Span) -> Result<Merging> {
        let first_lattice = declared.attributes.iter().position(|attribute| attribute.is_lattice);
        match (declared.is_equivalence, &declared.choices[..], first_lattice) {
            (false, [], None) => Ok(Merging::Set),
            (true, [], None) => match columns {
                [a, b] if a.ty == b.ty => Ok(Merging::Equivalence),
                _ => Err(span.invalid("an `eqrel` has two attributes of one type")),
            },
            (false, choices, None) => {
                let position = |Name { text, span }: &Name| {
                    let missing = || span.invalid(format!("this relation has no attribute `{text}`"));
                    columns.iter().position(|column| column.name == *text).ok_or_else(missing)
                };
                choices.iter().map(|key| key.iter().map(position).collect()).collect::<Result<_>>().map(Merging::Choice)
            }
            (false, [], Some(first)) => {
                for (attribute, column) in declared.attributes.iter().zip(columns).skip(first) {
                    if !attribute.is_lattice {
                        return Err(attribute.name.span.invalid("the attributes that are lattices must come last"));
                    }
                    if !self.lattices.contains_key(&column.ty) {
                        return Err(attribute.ty.span.invalid(format!("`{}` has no `.lattice`", attribute.ty.text)));
                    }
                }
                Ok(Merging::Lattice(first))
            }
            _ => Err(span.unsupported("a relation can have only one of `eqrel`, `choice-domain` and lattices")),
        }
    }
}

impl Relation {
    fn direct(&mut self, direction: Direction, parameters: &[(Name, String)], span: Span) -> Result<()> {
        match direction {
            Direction::Input => self.inputs.push(Channel::new(self, parameters, true, span)?),
            Direction::Output
                if parameters.iter().any(|(key, value)| key.text == "IO" && value == "stdoutprintsize") =>
            {
                self.prints_size = true;
            }
            Direction::Output => self.outputs.push(Channel::new(self, parameters, false, span)?),
            Direction::PrintSize => self.prints_size = true,
            Direction::LimitSize => {
                let rows = parameters.iter().find(|(key, _)| key.text == "n").and_then(|(_, rows)| rows.parse().ok());
                self.limit =
                    Some(rows.ok_or_else(|| span.invalid("`.limitsize` needs a number of rows, as in `(n=100)`"))?);
            }
        }
        Ok(())
    }
}
