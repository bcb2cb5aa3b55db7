//! A feature that has one value in every row becomes a literal, and its share of a first layer part of the bias.

use super::calls::rewrite_calls;
use super::domain::EXACT;
use super::layer::fold_layers;
use super::replace::refeed;
use super::values::Values;
use crate::rewrite::calls::called_in_several_ways;
use crate::*;

pub(in crate::rewrite) fn fold_constants(plan: &mut Plan) -> Result<bool> {
    let compared = called_in_several_ways(plan)?;
    rewrite_calls(plan, |plan, call| {
        if compared.contains(&call.model) {
            return Ok(());
        }
        let mut values = Values::new(plan, call);
        let folded = fold_layers(&mut plan.tensors, &call.values, |graph, layer| {
            let (mut terms, mut constants) = (layer.terms(graph), vec![]);
            terms
                .retain(|term| values.of(graph, term.cell).constant().map(|x| constants.push((term.row, x))).is_none());
            let Some(bias) = layer.bias(&constants).filter(|_| !constants.is_empty()) else { return Ok(None) };
            Ok(Some((layer.whole_product(graph, &terms)?, bias)))
        })?;
        call.values = refeed(plan, &mut call.feeds, &folded, |plan, feature| {
            let domain = &call.features[&feature];
            let literal = match (domain.constant().filter(|_| !domain.null), plan.repr_of(feature)) {
                (Some(value), Repr::Int(_)) if value.abs() < EXACT => Literal::Int(value as i128),
                (Some(value), Repr::F32 | Repr::F64) if value != 0.0 => Literal::float(value),
                (Some(_), Repr::F32 | Repr::F64) if has_one_zero(plan, feature) => Literal::float(0.0),
                _ => return Ok(feature),
            };
            plan.literal(literal, plan.type_of(feature).clone())
        })?;
        Ok(())
    })
}

/// A float that equals zero may be either of two, which a model can tell apart.
fn has_one_zero(plan: &Plan, expr: ExprId) -> bool {
    match plan[expr] {
        Expr::Cast(from) => !plan.repr_of(from).is_float() || has_one_zero(plan, from),
        Expr::Library(function, _) => plan[function].as_categories().is_some(),
        _ => false,
    }
}
