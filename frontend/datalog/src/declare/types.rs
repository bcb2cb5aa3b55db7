//! The types that a program declares.

use std::collections::HashMap;

use cranelift_entity::{PrimaryMap, entity_impl};
use itertools::Itertools;
use tenrel_plan::Result;

use super::components::{Placed, Scope};
use crate::dialect::Kind;
use crate::syntax::ast::{Attribute, Definition, Item, Name};

const MAX_DEPTH: usize = 1000;
const PRIMITIVES: [(&str, Kind); 4] =
    [("number", Kind::Number), ("unsigned", Kind::Unsigned), ("float", Kind::Float), ("symbol", Kind::Symbol)];

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TypeId(u32);
entity_impl!(TypeId, "type");

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct BranchId(u32);
entity_impl!(BranchId, "branch");

#[derive(Debug)]
pub struct Type {
    pub name: String,
    pub kind: Kind,
    /// What it is a subset of.
    base: Option<TypeId>,
    /// The members of a union, none of which is one. Any other type is its own member.
    pub members: Vec<TypeId>,
    /// Of a record.
    pub fields: Vec<Field>,
}

#[derive(Clone, Debug)]
pub struct Field {
    pub name: String,
    pub ty: TypeId,
}

#[derive(Debug)]
pub struct Branch {
    pub name: String,
    pub ty: TypeId,
    pub fields: Vec<Field>,
}

#[derive(Debug, Default)]
pub struct Types {
    types: PrimaryMap<TypeId, Type>,
    pub branches: PrimaryMap<BranchId, Branch>,
    /// An alias is another name for the same id.
    names: HashMap<String, TypeId>,
    pub branch_names: HashMap<String, BranchId>,
}

impl std::ops::Index<TypeId> for Types {
    type Output = Type;

    fn index(&self, id: TypeId) -> &Type {
        &self.types[id]
    }
}

/// The definitions by their full names.
type Written<'a> = HashMap<String, (&'a Name, &'a Definition, &'a Scope)>;

impl Types {
    pub fn declare(items: &[Placed]) -> Result<Self> {
        let (mut types, mut written, mut order) = (Self::default(), Written::new(), vec![]);
        PRIMITIVES.into_iter().for_each(|(name, kind)| _ = types.add(name, kind, None, vec![]));
        for (item, scope) in items {
            let Item::Type(name, definition) = item else { continue };
            let full = scope.qualify(scope.substitute(&name.text));
            if types.names.contains_key(&full) || written.insert(full.clone(), (name, definition, scope)).is_some() {
                return Err(name.span.invalid(format!("the type `{full}` is declared twice")));
            }
            order.push((full, definition, scope));
        }
        for (full, ..) in &order {
            types.define(full, &written, &mut vec![])?;
        }
        for (full, definition, scope) in order {
            let ty = types.names[&full];
            match definition {
                Definition::Record(attributes) => types.types[ty].fields = types.fields(attributes, scope)?,
                Definition::Branches(branches) => {
                    for (name, attributes) in branches {
                        let (full, fields) = (scope.qualify(&name.text), types.fields(attributes, scope)?);
                        let id = types.branches.push(Branch { name: full.clone(), ty, fields });
                        if types.branch_names.insert(full, id).is_some() {
                            return Err(name.span.invalid(format!("the branch `{}` is declared twice", name.text)));
                        }
                    }
                }
                _ => {}
            }
        }
        Ok(types)
    }

    fn add(&mut self, name: &str, kind: Kind, base: Option<TypeId>, mut members: Vec<TypeId>) -> TypeId {
        if members.is_empty() {
            members.push(self.types.next_key());
        }
        let id = self.types.push(Type { name: name.into(), kind, base, members, fields: vec![] });
        self.names.insert(name.into(), id);
        id
    }

    /// `open` holds the types whose definitions wait for this one.
    fn define<'a>(&mut self, full: &'a str, written: &'a Written, open: &mut Vec<&'a str>) -> Result<TypeId> {
        if let Some(&id) = self.names.get(full) {
            return Ok(id);
        }
        let (name, definition, scope) = written[full];
        if open.contains(&full) {
            return Err(name.span.invalid(format!("the type `{full}` is defined by itself")));
        }
        if open.len() == MAX_DEPTH {
            return Err(name.span.limit(format!("types pass the limit of {MAX_DEPTH} defined by one another")));
        }
        let parts = match definition {
            Definition::Record(_) => return Ok(self.add(full, Kind::Record, None, vec![])),
            Definition::Branches(_) => return Ok(self.add(full, Kind::Branch, None, vec![])),
            Definition::Subset(base) => std::slice::from_ref(base),
            Definition::Union(members) => members,
        };
        open.push(full);
        let mut ids = vec![];
        for part in parts {
            let known = scope.candidates(scope.substitute(&part.text)).find_map(|name| written.get_key_value(&name));
            ids.push(match known {
                Some((full, _)) => self.define(full, written, open)?,
                None => self.named(part, scope)?,
            });
        }
        open.pop();
        if let (Definition::Union(_), &[same]) = (definition, &ids[..]) {
            self.names.insert(full.into(), same);
            return Ok(same);
        }
        let kind = self[ids[0]].kind;
        for (part, &id) in parts.iter().zip(&ids) {
            let (text, own) = (&part.text, self[id].kind);
            if matches!(own, Kind::Record | Kind::Branch) {
                return Err(part
                    .span
                    .invalid(format!("`{text}` is not primitive, so it has no subsets and is in no union")));
            }
            if own != kind {
                let message = format!("a union is of one kind, but this holds {} and {}", kind.noun(), own.noun());
                return Err(part.span.invalid(message));
            }
        }
        let members = ids.iter().flat_map(|&id| self[id].members.clone()).unique().collect_vec();
        match definition {
            Definition::Subset(base) if members != ids => {
                Err(base.span.invalid(format!("`{}` is a union, which has no subsets", base.text)))
            }
            Definition::Subset(_) => Ok(self.add(full, kind, Some(ids[0]), vec![])),
            _ => Ok(self.add(full, kind, None, members)),
        }
    }

    pub fn named(&self, name: &Name, scope: &Scope) -> Result<TypeId> {
        scope.resolve(&self.names, scope.substitute(&name.text), name.span, "type")
    }

    /// Of `Number`, `Unsigned`, `Float` or `Symbol`.
    pub fn primitive(&self, kind: Kind) -> TypeId {
        self.types.iter().find(|(_, ty)| ty.kind == kind).expect("the primitive types come first").0
    }

    pub fn fields(&self, attributes: &[Attribute], scope: &Scope) -> Result<Vec<Field>> {
        if let Some(Attribute { name, .. }) = attributes.iter().duplicates_by(|attribute| &attribute.name.text).next() {
            return Err(name.span.invalid(format!("the attribute `{}` is declared twice", name.text)));
        }
        let field =
            |Attribute { name, ty, .. }: &Attribute| Ok(Field { name: name.text.clone(), ty: self.named(ty, scope)? });
        attributes.iter().map(field).collect()
    }

    /// Whether every value of a member is one of some of `members`.
    pub fn is_within(&self, member: TypeId, members: &[TypeId]) -> bool {
        std::iter::successors(Some(member), |&id| self[id].base).any(|id| members.contains(&id))
    }

    /// The members whose values are in both.
    pub fn common(&self, a: &[TypeId], b: &[TypeId]) -> Vec<TypeId> {
        a.iter().chain(b).copied().filter(|&id| self.is_within(id, a) && self.is_within(id, b)).unique().collect()
    }
}
