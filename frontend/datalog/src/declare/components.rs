//! Instantiating components. No text is copied: each item is paired with the scope in which its names are looked up.

use std::collections::HashMap;
use std::rc::Rc;

use tenrel_plan::{Result, plural};

use crate::source::Span;
use crate::syntax::ast::{Application, Component, Item, Name};

const MAX_DEPTH: usize = 100;
const MAX_STEPS: usize = 500_000;

#[derive(Default)]
pub struct Scope {
    /// The names of the instances that it is in, each with a dot after it.
    prefix: String,
    /// What the parameters of the component stand for.
    arguments: HashMap<String, String>,
    /// The heads of a rule that a derived component overrides.
    pub hidden: Vec<String>,
}

impl Scope {
    /// The full name of something that is declared here.
    pub fn qualify(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// A parameter's argument, or any other name as it is.
    pub fn substitute<'a>(&'a self, name: &'a str) -> &'a str {
        self.arguments.get(name).map_or(name, String::as_str)
    }

    /// What a name may stand for: something in this instance, or else in one around it.
    pub fn candidates(&self, name: &str) -> impl Iterator<Item = String> {
        let prefixes = self.prefix.rmatch_indices('.').map(|(dot, _)| &self.prefix[..=dot]);
        prefixes.chain([""]).map(move |prefix| [prefix, name].concat())
    }

    pub fn resolve<T: Copy>(&self, table: &HashMap<String, T>, text: &str, span: Span, noun: &str) -> Result<T> {
        self.candidates(text).find_map(|name| table.get(&name).copied()).ok_or_else(|| {
            let visible = table.keys().map(|known| known.strip_prefix(&self.prefix).unwrap_or(known));
            span.invalid(format!("the {noun} `{text}` is not declared")).suggesting(text, visible)
        })
    }
}

pub type Placed<'a> = (&'a Item, Rc<Scope>);

/// A component, and the one in whose text it stands.
struct Nested<'a> {
    component: &'a Component,
    outer: Option<Rc<Nested<'a>>>,
}

struct Instantiation<'a> {
    globals: HashMap<&'a str, &'a Component>,
    placed: Vec<Placed<'a>>,
    steps: usize,
}

/// Every item but components, instances and overrides.
pub fn instantiate(items: &[Item]) -> Result<Vec<Placed<'_>>> {
    let mut globals = HashMap::new();
    for component in components(items) {
        let Name { text, span } = &component.head.name;
        if globals.insert(text.as_str(), component).is_some() {
            return Err(span.invalid(format!("the component `{text}` is declared twice")));
        }
    }
    let mut instantiation = Instantiation { globals, placed: vec![], steps: 0 };
    instantiation.place(items, None, &Rc::default(), &[], 0)?;
    Ok(instantiation.placed)
}

fn components(items: &[Item]) -> impl Iterator<Item = &Component> {
    items.iter().filter_map(|item| if let Item::Component(component) = item { Some(component) } else { None })
}

impl<'a> Instantiation<'a> {
    fn place(
        &mut self,
        items: &'a [Item],
        within: Option<&Rc<Nested<'a>>>,
        scope: &Rc<Scope>,
        overridden: &[&'a str],
        depth: usize,
    ) -> Result<()> {
        for item in items {
            match item {
                Item::Instance(name, of) => {
                    let prefix = format!("{}.", scope.qualify(&name.text));
                    self.apply(of, within, scope, prefix, &[], depth + 1)?;
                }
                Item::Override(name) if within.is_none() => {
                    return Err(name.span.invalid("`.override` must be in a component"));
                }
                Item::Component(_) | Item::Override(_) => {}
                Item::Rule(rule) if !overridden.is_empty() => {
                    let heads = rule.heads.iter().map(|head| head.relation.text.as_str());
                    let hidden = heads.filter(|head| overridden.contains(head)).map(String::from).collect();
                    let scope = Scope { prefix: scope.prefix.clone(), arguments: scope.arguments.clone(), hidden };
                    self.placed.push((item, Rc::new(scope)));
                }
                _ => self.placed.push((item, scope.clone())),
            }
        }
        Ok(())
    }

    /// Places the items of a component and of its bases under `prefix`.
    fn apply(
        &mut self,
        of: &Application,
        within: Option<&Rc<Nested<'a>>>,
        scope: &Scope,
        prefix: String,
        overridden: &[&'a str],
        depth: usize,
    ) -> Result<()> {
        let (name, span) = (scope.substitute(&of.name.text), of.name.span);
        let nested = self.find(name, within, scope, span, depth)?;
        let nested = nested.ok_or_else(|| {
            span.invalid(format!("the component `{name}` is not declared"))
                .suggesting(name, self.globals.keys().copied())
        })?;
        let Component { head, bases, items } = nested.component;
        if head.arguments.len() != of.arguments.len() {
            let wanted = plural(head.arguments.len(), "parameter");
            return Err(span.invalid(format!("the component `{name}` has {wanted}, not {}", of.arguments.len())));
        }
        self.steps += items.len();
        let mut arguments = if nested.outer.is_some() { scope.arguments.clone() } else { HashMap::new() };
        let given = of.arguments.iter().map(|argument| scope.substitute(&argument.text).to_owned());
        arguments.extend(head.arguments.iter().map(|parameter| parameter.text.clone()).zip(given));
        let scope = Rc::new(Scope { prefix, arguments, hidden: vec![] });

        let own = items.iter().filter_map(|item| if let Item::Override(name) = item { Some(name) } else { None });
        let hidden: Vec<_> = own.clone().map(|name| name.text.as_str()).chain(overridden.iter().copied()).collect();
        let start = self.placed.len();
        for base in bases {
            self.apply(base, nested.outer.as_ref(), &scope, scope.prefix.clone(), &hidden, depth + 1)?;
        }
        // A base that is a parameter could not know what would be overridden.
        let is_generic = bases.iter().any(|base| scope.arguments.contains_key(&base.name.text));
        for Name { text, span } in own {
            let allows = |(item, _): &Placed| {
                matches!(item, Item::Relation(relation)
                    if (relation.is_overridable || is_generic) && relation.names.iter().any(|name| name.text == *text))
            };
            if !self.placed[start..].iter().any(allows) {
                return Err(span.invalid(format!("no base of `{name}` declares `{text}` as `overridable`")));
            }
        }
        self.place(items, Some(&nested), &scope, overridden, depth)
    }

    /// Looks in `within` and its bases, and then likewise in each component around that.
    fn find(
        &mut self,
        name: &str,
        within: Option<&Rc<Nested<'a>>>,
        scope: &Scope,
        span: Span,
        depth: usize,
    ) -> Result<Option<Rc<Nested<'a>>>> {
        self.steps += 1;
        if depth > MAX_DEPTH || self.steps > MAX_STEPS {
            let message = format!("components pass the limit of {MAX_DEPTH} deep, or {MAX_STEPS} items in all");
            return Err(span.limit(message).with_help("a component cannot contain or inherit itself"));
        }
        let Some(nested) = within else {
            return Ok(self.globals.get(name).map(|component| Rc::new(Nested { component, outer: None })));
        };
        match self.find_member(name, nested, scope, span, depth)? {
            None => self.find(name, nested.outer.as_ref(), scope, span, depth),
            found => Ok(found),
        }
    }

    fn find_member(
        &mut self,
        name: &str,
        nested: &Rc<Nested<'a>>,
        scope: &Scope,
        span: Span,
        depth: usize,
    ) -> Result<Option<Rc<Nested<'a>>>> {
        if let Some(component) = components(&nested.component.items).find(|member| member.head.name.text == name) {
            return Ok(Some(Rc::new(Nested { component, outer: Some(nested.clone()) })));
        }
        for base in &nested.component.bases {
            if let Some(base) =
                self.find(scope.substitute(&base.name.text), nested.outer.as_ref(), scope, span, depth + 1)?
                && let Some(found) = self.find_member(name, &base, scope, span, depth + 1)?
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}
