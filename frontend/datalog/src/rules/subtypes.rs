//! Subset types and unions. A variable is of all the types of the places that bind it, and that must fit the head.
//! What is computed or constant fits every type of its kind.

use std::collections::HashMap;

use itertools::Itertools;
use tenrel_plan::{Comparison, Result};

use super::typing::Shapes;
use super::*;

pub fn check(rule: &Rule, shapes: &Shapes, declarations: &Declarations) -> Result<()> {
    let (types, goals, mut classes) = (&declarations.types, all_goals(&rule.body), Classes::new(&rule.variables));
    let mut sources = vec![];
    for goal in goals {
        let (vars, fields, span) = match goal {
            Goal::Present(atom) => (&atom.arguments, &declarations.relations[atom.relation].columns, atom.span),
            Goal::Construct(var, Some(branch), fields) => {
                (fields, &types.branches[*branch].fields, rule.variables[*var].span)
            }
            Goal::Construct(var, None, fields) => match shapes[*var] {
                Some(ty) => (fields, &types[ty].fields, rule.variables[*var].span),
                None => continue,
            },
            Goal::Apply(var, Operator::Cast(ty), _) => {
                sources.push((*var, *ty, rule.variables[*var].span));
                continue;
            }
            Goal::Compare(Comparison::Equal, a, b, _) => {
                classes.merge(*a, *b);
                continue;
            }
            _ => continue,
        };
        sources.extend(vars.iter().zip(fields).map(|(&var, field)| (var, field.ty, span)));
    }
    let spell = |members: &[TypeId]| members.iter().map(|&member| &types[member].name).join(" | ");
    let mut found = HashMap::<Var, Vec<TypeId>>::new();
    for (var, ty, span) in sources {
        let members = found.entry(classes.find(var)).or_insert_with(|| types[ty].members.clone());
        let common = types.common(members, &types[ty].members);
        if common.is_empty() {
            let (title, first, second) = (rule.variables[var].title(), spell(members), &types[ty].name);
            return Err(span.invalid(format!("{title} cannot be both of type `{first}` and of type `{second}`")));
        }
        *members = common;
    }
    let relation = &declarations.relations[rule.head.relation];
    for (&var, column) in rule.head.arguments.iter().zip(&relation.columns) {
        let declared = &types[column.ty];
        let fits = |members: &&Vec<TypeId>| members.iter().all(|&member| types.is_within(member, &declared.members));
        if let Some(members) = found.get(&classes.find(var)).filter(|members| !fits(members)) {
            let (title, found, wanted) = (rule.variables[var].title(), spell(members), &declared.name);
            let message = format!(
                "{title} is of type `{found}`, but the attribute `{}` of `{}` is of type `{wanted}`",
                column.name, relation.name
            );
            return Err(rule.head.span.invalid(message).with_help(format!("convert it with `as(..., {wanted})`")));
        }
    }
    Ok(())
}
