//! Declarations and directives.

use tenrel_plan::Result;

use super::ast::*;
use super::cursor::Parser;
use super::lexer::{Class, DIRECTIVES};
use super::terms::is_reserved;

const HINTS: [&str; 4] = ["no_inline", "brie", "btree", "btree_delete"];

impl Parser<'_> {
    pub fn program(&mut self) -> Result<Vec<Item>> {
        let items = self.items()?;
        if self.peek().class == Class::End { Ok(items) } else { Err(self.expected("a rule or a declaration")) }
    }

    fn items(&mut self) -> Result<Vec<Item>> {
        let mut items = vec![];
        loop {
            self.annotations()?;
            items.push(match (self.peek().class, self.text()) {
                (Class::Word, _) => Item::Rule(self.rule()?),
                (Class::Directive, _) => self.declaration()?,
                (_, ".") if self.ahead(1).class == Class::Word => {
                    let (name, span) = (format!(".{}", self.text_ahead(1)), self.peek().span.to(self.ahead(1).span));
                    return Err(span.syntax(format!("unknown directive `{name}`")).suggesting(&name, DIRECTIVES));
                }
                _ => return Ok(items),
            });
        }
    }

    fn declaration(&mut self) -> Result<Item> {
        let (keyword, span) = (self.text(), self.advance());
        let subset_of = |base: &str| Definition::Subset(Name { text: base.into(), span });
        Ok(match keyword {
            ".decl" => Item::Relation(self.relation()?),
            ".input" => self.directive(Direction::Input)?,
            ".output" => self.directive(Direction::Output)?,
            ".printsize" => self.directive(Direction::PrintSize)?,
            ".limitsize" => self.directive(Direction::LimitSize)?,
            ".type" => Item::Type(self.word("a name")?, self.definition()?.unwrap_or_else(|| subset_of("symbol"))),
            ".number_type" => Item::Type(self.word("a name")?, subset_of("number")),
            ".symbol_type" => Item::Type(self.word("a name")?, subset_of("symbol")),
            ".functor" => Item::Functor(self.functor()?),
            ".lattice" => Item::Lattice(self.lattice()?),
            ".comp" => Item::Component(self.nested(Self::component)?),
            ".override" => Item::Override(self.word("the name of a relation")?),
            ".init" => {
                let name = self.word("a name")?;
                self.expect("=")?;
                Item::Instance(name, self.application()?)
            }
            ".pragma" => {
                let key = self.string()?;
                Item::Pragma(key, if self.peek().class == Class::String { self.string()? } else { String::new() })
            }
            _ => return Err(span.syntax(format!("`{keyword}` cannot stand here"))),
        })
    }

    fn definition(&mut self) -> Result<Option<Definition>> {
        if self.eat("<:") {
            return Ok(Some(Definition::Subset(self.qualified("a type")?)));
        }
        if !self.eat("=") {
            return Ok(None);
        }
        self.annotations()?;
        Ok(Some(if self.text() == "[" {
            Definition::Record(self.enclosed(["[", "]"], Self::attribute)?)
        } else if self.text_ahead(1) == "{" {
            Definition::Branches(self.separated("|", |parser| {
                parser.annotations()?;
                Ok((parser.word("the name of a branch")?, parser.enclosed(["{", "}"], Self::attribute)?))
            })?)
        } else {
            Definition::Union(self.separated("|", |parser| parser.qualified("a type"))?)
        }))
    }

    fn attribute(&mut self) -> Result<Attribute> {
        self.annotations()?;
        let name = self.word("the name of an attribute")?;
        if !self.eat(":") {
            return Err(self.expected("`:` and a type"));
        }
        let (ty, is_lattice) = (self.qualified("a type")?, self.eat("<"));
        if is_lattice {
            self.expect(">")?;
        }
        Ok(Attribute { name, ty, is_lattice })
    }

    fn relation(&mut self) -> Result<Relation> {
        let names = self.separated(",", |parser| parser.word("the name of a relation"))?;
        if let Some(name) = names.iter().find(|name| is_reserved(&name.text)) {
            return Err(name.span.syntax(format!("`{}` is a reserved word, and cannot name a relation", name.text)));
        }
        if self.text() == "=" && self.text_ahead(1) == "debug_delta" {
            return Err(self.ahead(1).span.unsupported("`debug_delta` is not supported"));
        }
        let mut relation =
            Relation { names, attributes: self.enclosed(["(", ")"], Self::attribute)?, ..Default::default() };
        while self.text_ahead(1) != "(" {
            match self.text() {
                "eqrel" => relation.is_equivalence = true,
                "inline" => relation.is_inline = true,
                word @ ("magic" | "no_magic") => relation.magic = Some(word == "magic"),
                "overridable" => relation.is_overridable = true,
                "input" => relation.directions.push(Direction::Input),
                "output" => relation.directions.push(Direction::Output),
                "printsize" => relation.directions.push(Direction::PrintSize),
                hint if HINTS.contains(&hint) => {}
                _ => break,
            }
            self.advance();
        }
        if [0, 1, 2].map(|count| self.text_ahead(count)) == ["choice", "-", "domain"] {
            (0..3).for_each(|_| _ = self.advance());
            let attribute = |parser: &mut Self| parser.word("the name of an attribute");
            relation.choices = self.separated(",", |parser| match parser.text() {
                "(" if parser.text_ahead(1) != ")" => parser.enclosed(["(", ")"], attribute),
                _ => Ok(vec![attribute(parser)?]),
            })?;
        }
        Ok(relation)
    }

    fn directive(&mut self, direction: Direction) -> Result<Item> {
        let relations = self.separated(",", |parser| parser.qualified("the name of a relation"))?;
        let parameters = if self.text() == "(" { self.enclosed(["(", ")"], Self::parameter)? } else { vec![] };
        Ok(Item::Directive(Directive { direction, relations, parameters }))
    }

    fn parameter(&mut self) -> Result<(Name, String)> {
        let key = self.word("the name of an option")?;
        self.expect("=")?;
        if !matches!(self.peek().class, Class::Word | Class::Number) {
            return Ok((key, self.string()?));
        }
        let value = self.text().into();
        self.advance();
        Ok((key, value))
    }

    fn functor(&mut self) -> Result<Functor> {
        let name = self.word("a name")?;
        let parameters = self.enclosed(["(", ")"], |parser| {
            parser.annotations()?;
            if parser.text_ahead(1) == ":" { Ok(parser.attribute()?.ty) } else { parser.qualified("a type") }
        })?;
        self.expect(":")?;
        let result = self.qualified("a type")?;
        self.eat("stateful");
        Ok(Functor { name, parameters, result })
    }

    fn lattice(&mut self) -> Result<Lattice> {
        let ty = self.word("a type")?;
        self.expect("<")?;
        self.expect(">")?;
        let operators = self.enclosed(["{", "}"], |parser| {
            let name = parser.word("`Bottom`, `Top`, `Lub`, `Glb` or `Leq`")?;
            parser.expect("->")?;
            Ok((name, parser.term()?))
        })?;
        Ok(Lattice { ty, operators })
    }

    fn component(&mut self) -> Result<Component> {
        let (head, mut bases) = (self.application()?, vec![]);
        while self.eat(":") || self.eat(",") {
            bases.push(self.application()?);
        }
        self.expect("{")?;
        let items = self.items()?;
        match self.peek().class {
            _ if self.eat("}") => Ok(Component { head, bases, items }),
            Class::End => Err(head.name.span.syntax(format!("the component `{}` is never closed", head.name.text))),
            _ => Err(self.expected("a rule, a declaration or `}`")),
        }
    }

    fn application(&mut self) -> Result<Application> {
        let name = self.word("the name of a component")?;
        let argument = |parser: &mut Self| parser.qualified("a type or a component");
        Ok(Application {
            name,
            arguments: if self.text() == "<" { self.enclosed(["<", ">"], argument)? } else { vec![] },
        })
    }
}
