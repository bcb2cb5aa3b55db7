//! Statements. A graph has no control flow: a loop is unrolled, and an `if` that depends on the row selects.

use std::collections::HashSet;

use tenrel_plan::tensor::{Binary, Data, Op, TensorId, Unary};
use tenrel_plan::{Error, ErrorKind, Result};

use super::elements::Least;
use super::{Item, Lowering, Value};
use crate::syntax::ast::{Block, Conditional, Expr, Kind, Name, Span, Statement};

/// Of all loops together.
const MAX_TURNS: usize = 1 << 16;
const MAX_UNROLLED_BYTES: usize = 16 << 20;

impl Lowering<'_> {
    pub(super) fn statement(&mut self, statement: &Statement) -> Result<()> {
        match statement {
            Statement::Let { name, ty: Some(ty), value } => {
                let value = self.declared(value, ty, &format!("`{}` is", name.text))?;
                self.declare(name, Item::Tensor(value))
            }
            Statement::Let { name, ty: None, value } => self.item(value).and_then(|item| self.declare(name, item)),
            Statement::Param { name, ty, start } => {
                let id = self.param(name, ty, start).map_err(|error| error.at(name.span.clone()))?;
                self.declare(name, Item::Tensor(Value { id, is_loose: false }))
            }
            Statement::Assign { name, value } => {
                let item = self.item(value).and_then(|item| self.named(name, item))?;
                let unknown = Error::invalid(format!("unknown name `{}`", name.text)).at(name.span.clone());
                *self.scope.get(&name.text).ok_or_else(|| unknown.with_help("a new name needs `let`"))? = item;
                Ok(())
            }
            Statement::For { name, items, body } => self.for_loop(name, items, body),
            Statement::If(Expr { kind: Kind::If(conditional), span }) => {
                self.conditional(conditional).map(drop).map_err(|error| error.at(span.clone()))
            }
            Statement::If(_) => Err(Error::internal("an `if` that is not one")),
        }
    }

    /// Hiding an outer name is refused, since a loop that means to carry a value would silently drop it.
    fn declare(&mut self, name: &Name, item: Item) -> Result<()> {
        if self.scope.is_outer(&name.text) {
            let error = Error::invalid(format!("`{}` is already defined outside this block", name.text));
            let help = format!("change it with `{} = ...;`, or choose another name", name.text);
            return Err(error.with_help(help).at(name.span.clone()));
        }
        let item = self.named(name, item)?;
        self.scope.declare(&name.text, item);
        Ok(())
    }

    fn block(&mut self, block: &Block, variable: Option<(&Name, Item)>) -> Result<Option<Item>> {
        self.scope.open();
        if let Some((name, item)) = variable {
            let item = self.named(name, item)?;
            self.scope.declare(&name.text, item);
        }
        block.statements.iter().try_for_each(|statement| self.statement(statement))?;
        let result = block.result.as_ref().map(|result| self.item(result)).transpose()?;
        self.scope.close();
        Ok(result)
    }

    fn for_loop(&mut self, name: &Name, items: &Expr, body: &Block) -> Result<()> {
        let blame = |error: Error| error.at(items.span.clone());
        let Some(all) = self.loop_items(items)? else { return Ok(()) };
        let Some(&turns) = self.graph.shape(all.id).first() else {
            let error = Error::invalid(format!("a loop cannot run over a {}", self.graph.ty(all.id)));
            return Err(blame(error.with_help("use range(n), or a tensor with an axis")));
        };
        self.unrolled = (self.unrolled.0 + turns, self.unrolled.1 + turns * body.span.len());
        if self.unrolled.0 > MAX_TURNS || self.unrolled.1 > MAX_UNROLLED_BYTES {
            let limit =
                if self.unrolled.0 > MAX_TURNS { format!("{MAX_TURNS} turns") } else { "16 MiB of text".into() };
            return Err(blame(Error::new(ErrorKind::Limit, format!("the loops, unrolled, pass the limit of {limit}"))));
        }
        for turn in 0..turns {
            let id = match self.graph.constant_data(all.id) {
                Some(Data::I64(values)) if values.len() == turns && self.graph.ty(all.id).rank() == 1 => {
                    self.graph.constant(Data::I64(vec![values[turn]]), &[])
                }
                _ => self.graph.pick(all.id, 0, turn),
            };
            self.block(body, Some((name, Item::Tensor(Value { id: id.map_err(blame)?, ..all }))))?;
        }
        Ok(())
    }

    /// `None` for an empty range, which no tensor can be.
    fn loop_items(&mut self, items: &Expr) -> Result<Option<Value>> {
        match self.value(items) {
            Err(error) if error.message == super::builtins::EMPTY_RANGE && error.span == Some(items.span.clone()) => {
                Ok(None)
            }
            Err(error) if error.message.ends_with("written out") => {
                Err(error.with_help("the bounds of a loop are constants; to stop early, put an `if` inside it"))
            }
            other => other.map(Some),
        }
    }

    /// The value of a condition on known integers, such as the counter of a loop.
    fn known_truth(&self, id: TensorId, depth: usize) -> Option<bool> {
        let operand = |id| self.known_truth(id, depth.checked_sub(1)?);
        match self.graph[id] {
            Op::Constant(_) => Some(*self.graph.constant_data(id)? == Data::Bool(vec![true])),
            Op::Unary(Unary::Not, a) => operand(a).map(|a| !a),
            Op::Binary(op @ (Binary::And | Binary::Or), a, b) => {
                let (a, b, decisive) = (operand(a), operand(b), Some(op == Binary::Or));
                if a == decisive || b == decisive { decisive } else { a.and(b) }
            }
            Op::Binary(op, a, b) => {
                let order = self.known_integer(a)?.cmp(&self.known_integer(b)?);
                Some(if op == Binary::Equal {
                    order.is_eq()
                } else {
                    order.is_lt() || op != Binary::Less && order.is_eq()
                })
            }
            _ => None,
        }
    }

    pub(super) fn conditional(&mut self, Conditional { condition, blocks }: &Conditional) -> Result<Option<Item>> {
        let test = self.value(condition).and_then(|test| self.condition(test)).and_then(|test| {
            let several = Error::invalid(format!("a condition is one boolean, not a {}", self.graph.ty(test)));
            let several = several.with_help("use all() or any(), or where(condition, a, b) for each element");
            self.graph.reshape(test, &[]).map_err(|_| several)
        });
        let test = test.map_err(|error| error.at(condition.span.clone()))?;
        if let Some(truth) = self.known_truth(test, 12) {
            return self.block(&blocks[usize::from(!truth)], None);
        }
        let mut other = self.scope.clone();
        let tensors = other.entries().flat_map(|(_, item)| match item {
            Item::Tensor(value) => vec![value.id],
            Item::List(values) => values.iter().map(|value| value.id).collect(),
            _ => vec![],
        });
        let choice = Choice { test, outside: tensors.chain([test]).collect(), span: blocks[0].span.clone() };
        let if_true = self.block(&blocks[0], None)?;
        std::mem::swap(&mut self.scope, &mut other);
        let if_false = self.block(&blocks[1], None)?;
        let mut merged = self.scope.clone();
        for ((name, item), (_, assigned)) in merged.entries().zip(other.entries()).filter(|((_, a), (_, b))| a != b) {
            *item = self.choose_between(&choice, [assigned, item], &format!("`{name}` is"))?;
        }
        self.scope = merged;
        if_true.zip(if_false).map(|(a, b)| self.choose_between(&choice, [&a, &b], "the value is")).transpose()
    }

    fn choose_between(&mut self, choice: &Choice, sides: [&Item; 2], subject: &str) -> Result<Item> {
        let sides = [self.tensor(sides[0], &choice.span)?, self.tensor(sides[1], &choice.span)?];
        let [a, b] = sides.map(|side| self.graph.ty(side.id));
        if a.shape != b.shape && a.rank().min(b.rank()) > 0 {
            return Err(Error::invalid(format!("{subject} a {a} if the condition holds, but a {b} if not")));
        }
        let ((ids, is_loose), graph) = (self.promote(&sides, Least::Boolean)?, &mut self.graph);
        let fails = graph.unary(Unary::Not, choice.test)?;
        let (a, b) =
            (graph.guarded(ids[0], choice.test, &choice.outside)?, graph.guarded(ids[1], fails, &choice.outside)?);
        Ok(Item::Tensor(Value { id: graph.select(choice.test, a, b)?, is_loose }))
    }
}

/// An `if` whose condition depends on the row.
struct Choice {
    test: TensorId,
    /// The tensors that had names before it.
    outside: HashSet<TensorId>,
    span: Span,
}
