//! The invariants of a plan that its builder cannot see one node at a time.

use std::collections::HashSet;

use cranelift_entity::EntityRef;

use crate::tensor::Op;
use crate::*;

impl Plan {
    /// Checks types, that operators form a tree, and that each column is defined once and below its uses.
    pub fn verify(&self) -> Result<()> {
        self.tensors.verify()?;
        let (mut visited, mut defined) = (HashSet::new(), HashSet::new());
        for id in self.operators()? {
            let rel = &self[id];
            if !visited.insert(id) {
                return Err(Error::internal(format!("{id} has two consumers")));
            }
            self.check_rel(rel).map_err(Error::internal)?;
            self.subexpressions(rel.exprs()).into_iter().try_for_each(|expr| self.verify_expr(expr))?;

            let visible: HashSet<_> = rel.inputs().into_iter().flat_map(|input| self.columns_of(input)).collect();
            let mut read = self.columns_read(rel.exprs());
            if let Rel::Sort { keys, .. } = rel {
                read.extend(keys.iter().map(|key| key.column));
            }
            if let Rel::Access { access, .. } = rel {
                read = self.columns_accessed(access);
            }
            if let Rel::Union { inputs, .. } = rel {
                read.extend(inputs.iter().flat_map(|(_, columns)| columns));
            }
            if let Some(column) = read.iter().find(|column| !visible.contains(column)) {
                return Err(Error::internal(format!("{id} reads {column}, which its input lacks")));
            }
            if let Some(column) = rel.defines().into_iter().find(|&column| !defined.insert(column)) {
                return Err(Error::internal(format!("{column} is defined twice")));
            }
        }
        let (root, columns) = self.result()?;
        let visible = self.columns_of(root);
        match columns.iter().find(|column| !visible.contains(column)) {
            Some(column) => Err(Error::internal(format!("the result names {column}, which {root} lacks"))),
            None => Ok(()),
        }
    }

    fn verify_expr(&self, expr: ExprId) -> Result<()> {
        self.check_expr(&self[expr], self.type_of(expr)).map_err(Error::internal)?;
        let Expr::Tensor { value, feeds, .. } = &self[expr] else { return Ok(()) };
        for node in self.tensors.reachable(&[*value]) {
            let Op::Input(number) = self.tensors[node] else { continue };
            let feed = FeedId::new(number);
            if !feeds.contains(&feed) || self[feed].ty != *self.tensors.ty(node) {
                return Err(Error::internal(format!("{node} does not match a feed of {expr}")));
            }
        }
        for &feed in feeds {
            let Feed { ty, values: FeedValues::Scalars(scalars), .. } = &self[feed] else { continue };
            if scalars.len() != ty.size() || scalars.iter().any(|&s| *self.type_of(s) != ty.element.data_type()) {
                return Err(Error::internal(format!("the scalars of {feed} do not make a {ty}")));
            }
        }
        Ok(())
    }
}
