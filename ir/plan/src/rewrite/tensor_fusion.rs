//! Keeps a tensor inside the graph when SQL only passes it on, so that no list is built.
//!
//! `f(g(x))` becomes one graph, and `g(x)[2]` a slice of `g`'s.

use std::collections::HashMap;
use std::sync::Arc;

use cranelift_entity::EntityRef;
use itertools::Itertools;

use crate::tensor::{Element, Level, TensorId};
use crate::*;

pub(super) fn compose(plan: &mut Plan) -> Result<bool> {
    let mut composer = Composer { plan, definitions: HashMap::new(), distant: HashMap::new(), done: HashMap::new() };
    let mut changed = false;
    for id in composer.plan.operators()? {
        let mut rel = composer.plan[id].clone();
        for expr in rel.exprs_mut() {
            let composed = composer.visit(*expr)?;
            changed |= composed != *expr;
            *expr = composed;
        }
        match &rel {
            Rel::Map { columns, .. } => {
                composer.definitions.extend(columns.iter().copied());
                composer.distant.extend(columns.iter().map(|&(column, expr)| (column, (id, expr))));
            }
            // Looking through any other operator would compute a tensor on both of its sides.
            _ => composer.definitions.clear(),
        }
        composer.done.clear();
        composer.plan.rels[id] = rel;
    }
    Ok(changed)
}

struct Composer<'a> {
    plan: &'a mut Plan,
    /// The columns of the maps directly below.
    definitions: HashMap<ColumnId, ExprId>,
    /// The columns of all maps below, each with its map.
    distant: HashMap<ColumnId, (RelId, ExprId)>,
    done: HashMap<ExprId, ExprId>,
}

impl Composer<'_> {
    fn visit(&mut self, id: ExprId) -> Result<ExprId> {
        if let Some(&done) = self.done.get(&id) {
            return Ok(done);
        }
        let mut expr = self.plan[id].clone();
        for operand in expr.operands_mut() {
            *operand = self.visit(*operand)?;
        }
        let expr = match expr {
            Expr::Item(list, position) => self.item(list, position)?.unwrap_or(expr),
            Expr::Tensor { value, feeds, model } => self.tensor(value, &feeds, model)?,
            other => other,
        };
        let composed = self.plan.expr(expr, self.plan.type_of(id).clone())?;
        self.done.insert(id, composed);
        Ok(composed)
    }

    fn as_tensor(&self, expr: ExprId) -> Option<(TensorId, Vec<FeedId>, Arc<str>)> {
        match &self.plan[expr] {
            Expr::Tensor { value, feeds, model } => Some((*value, feeds.clone(), model.clone())),
            Expr::Column(column) => self.as_tensor(*self.definitions.get(column)?),
            _ => None,
        }
    }

    fn item(&mut self, list: ExprId, position: i64) -> Result<Option<Expr>> {
        let Some((tensor, feeds, model)) = self.as_tensor(list) else { return self.distant_item(list, position) };
        if self.plan.tensors.level(tensor) == Level::Item {
            return Ok(None);
        }
        let length = self.plan.tensors.shape(tensor)[0] as i64;
        let index = if position < 0 { length + position } else { position - 1 };
        if !(0..length).contains(&index) {
            return Ok(None);
        }
        Ok(Some(Expr::Tensor { value: self.plan.tensors.pick(tensor, 0, index as usize)?, feeds, model }))
    }

    /// Picks the item in the map that makes the list, and passes on only that.
    fn distant_item(&mut self, list: ExprId, position: i64) -> Result<Option<Expr>> {
        let Expr::Column(column) = self.plan[list] else { return Ok(None) };
        let is_tensor = |&&(_, list): &&(RelId, ExprId)| matches!(self.plan[list], Expr::Tensor { .. });
        let Some(&(map, list)) = self.distant.get(&column).filter(is_tensor) else { return Ok(None) };
        let Some(item @ Expr::Tensor { value, .. }) = self.item(list, position)? else { return Ok(None) };
        let item = self.plan.expr(item, self.plan.tensors.data_type(value))?;
        let column = self.plan.add_to_map(map, "item", item);
        self.distant.insert(column, (map, item));
        Ok(Some(Expr::Column(column)))
    }

    fn tensor(&mut self, value: TensorId, feeds: &[FeedId], model: Arc<str>) -> Result<Expr> {
        let (mut inputs, mut new_feeds) = (HashMap::new(), vec![]);
        for &id in feeds {
            let mut feed = self.plan[id].clone();
            for expr in feed.values.exprs_mut() {
                *expr = self.visit(*expr)?;
            }
            let input = match self.tensor_behind(&feed) {
                Some((inner, inner_feeds)) => {
                    new_feeds.extend(inner_feeds);
                    let reshaped = self.plan.tensors.reshape(inner, &feed.ty.shape)?;
                    self.plan.tensors.cast(reshaped, feed.ty.element)?
                }
                None => {
                    let new_feed = self.plan.feed(feed);
                    new_feeds.push(new_feed);
                    self.plan.input(new_feed)?
                }
            };
            inputs.insert(id.index(), input);
        }
        if new_feeds == feeds {
            return Ok(Expr::Tensor { value, feeds: new_feeds, model });
        }
        let before = self.plan.tensors.clone();
        let value = self.plan.tensors.import(&before, &[value], |_, number| Ok(inputs[&number]))?[0];
        Ok(Expr::Tensor { value, feeds: new_feeds.into_iter().unique().collect(), model })
    }

    /// The tensor that a feed would rebuild from a list, if reading that list cannot fail.
    fn tensor_behind(&self, feed: &Feed) -> Option<(TensorId, Vec<FeedId>)> {
        let FeedValues::List(list) = feed.values else { return None };
        let (tensor, feeds, _) = self.as_tensor(list)?;
        let ty = self.plan.tensors.ty(tensor);
        let shape_fits = ty.shape == feed.ty.shape || ty.shape == [feed.ty.size()];
        let cast_is_total = ty.element == feed.ty.element || feed.ty.element != Element::I64;
        // Two sequences in one graph would need one length.
        let reads_sequence = feeds.iter().any(|&feed| matches!(self.plan[feed].values, FeedValues::Sequence(_)));
        (shape_fits && cast_is_total && !reads_sequence).then_some((tensor, feeds))
    }
}
