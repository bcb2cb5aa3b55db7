//! Calls of models: `m(*)` and named arguments become arguments in order.

use datafusion::sql::sqlparser::ast::{self, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Spanned};
use datafusion::sql::sqlparser::tokenizer::Span;
use tenrel_plan::tensor::Function;
use tenrel_plan::{Error, Result};

use super::names::is_exported_as;
use super::prepare::decimals_to_doubles;
use super::{Binder, exact};
use crate::Callee;

fn name_of(arg: &FunctionArg) -> Option<&Ident> {
    match arg {
        FunctionArg::Named { name, .. } | FunctionArg::ExprNamed { name: Expr::Identifier(name), .. } => Some(name),
        _ => None,
    }
}

fn unnamed(arg: FunctionArg) -> FunctionArg {
    let (FunctionArg::Named { arg, .. } | FunctionArg::ExprNamed { arg, .. } | FunctionArg::Unnamed(arg)) = arg;
    FunctionArg::Unnamed(arg)
}

impl Binder<'_> {
    pub(super) fn prepare_call(&mut self, call: &mut ast::Function) -> Result<()> {
        let (name, span) = (call.name.0.last().and_then(|part| part.as_ident()), call.name.span());
        let (Some(name), FunctionArguments::List(list)) = (name, &mut call.args) else { return Ok(()) };
        if let Some(Callee::Tensor(function)) = self.function(&name.value)? {
            let arranged = match &list.args[..] {
                _ if call.over.is_some() || call.filter.is_some() || list.duplicate_treatment.is_some() => {
                    Err(Error::invalid(format!("`{}` is not an aggregate function", function.name)))
                }
                [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)] => self.by_name(&function, None, span),
                [FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(table))] => {
                    self.by_name(&function, Some(table), span)
                }
                _ => self.in_order(&function, std::mem::take(&mut list.args)),
            };
            list.args = arranged.map_err(|error| self.statement.place(error, span))?;
        }
        let mut name = name.value.to_ascii_lowercase();
        // The planner wraps a call by another name in an alias, and takes time exponential in their nesting.
        if let Some(function) = self.frontend.state.scalar_functions().get(&name).filter(|_| call.name.0.len() == 1) {
            name = if function.name() == "nvl" { "coalesce" } else { function.name() }.into();
            call.name = vec![exact(&name, span)].into();
            for arg in list.args.iter_mut().filter(|_| name.starts_with("array_")) {
                if let FunctionArg::Unnamed(FunctionArgExpr::Expr(arg)) = arg {
                    decimals_to_doubles(arg);
                }
            }
        }
        self.calls.push((name, list.args.len(), span));
        Ok(())
    }

    /// The columns that `*` stands for.
    fn by_name(&self, function: &Function, table: Option<&ast::ObjectName>, span: Span) -> Result<Vec<FunctionArg>> {
        let mut columns = vec![];
        for parameter in &function.parameters {
            match &parameter.feature_names {
                Some(features) => columns.extend(features),
                None if parameter.ty.size() == 1 || self.spellings.has_column(&parameter.name) => {
                    columns.push(&parameter.name)
                }
                None => {
                    let message =
                        format!("`{}` does not know the names of its features, so * cannot find them", function.name);
                    let help = format!("list the {} columns in the order that it was trained on", parameter.ty.size());
                    return Err(Error::invalid(message).with_help(help));
                }
            }
        }
        let column = |name: &String| {
            let column = exact(self.spellings.inner(self.spellings.column_for(name)), span);
            FunctionArg::Unnamed(FunctionArgExpr::Expr(match table {
                Some(table) => Expr::CompoundIdentifier(
                    table.0.iter().filter_map(|part| part.as_ident().cloned()).chain([column]).collect(),
                ),
                None => Expr::Identifier(column),
            }))
        };
        Ok(columns.into_iter().map(column).collect())
    }

    /// A name is that of a parameter or of one of its features. Named arguments fill what the others leave.
    fn in_order(&self, function: &Function, mut args: Vec<FunctionArg>) -> Result<Vec<FunctionArg>> {
        let callee = &function.name;
        let is_star =
            |arg: &FunctionArg| matches!(arg, FunctionArg::Unnamed(star) if !matches!(star, FunctionArgExpr::Expr(_)));
        if args.iter().any(is_star) {
            return Err(Error::invalid(format!("* must be the only argument of `{callee}`")));
        }
        let Some(first_named) = args.iter().position(|arg| name_of(arg).is_some()) else { return Ok(args) };
        let is_given = |name: &str| args.iter().filter_map(name_of).any(|given| given.value.eq_ignore_ascii_case(name));
        let slots = function.parameters.iter().flat_map(|parameter| match &parameter.feature_names {
            Some(features) if !is_given(&parameter.name) => &features[..],
            _ => std::slice::from_ref(&parameter.name),
        });
        let slots: Vec<_> = slots.map(String::as_str).collect();

        let mut filled = vec![None; slots.len()];
        for arg in args.split_off(first_named) {
            let Some(ident) = name_of(&arg) else {
                return Err(self
                    .statement
                    .place(Error::invalid("an argument after a named one needs a name too"), arg.span()));
            };
            let name = self.statement.name(ident);
            let folded = || slots.iter().position(|slot| slot.eq_ignore_ascii_case(&name.text));
            let spelled = slots.iter().position(|slot| *slot == name.text);
            let exported = || slots.iter().position(|slot| is_exported_as(&name.text, slot));
            let Some(slot) = spelled.or_else(folded).or_else(exported) else {
                let error = Error::invalid(format!("`{callee}` has no argument named `{}`", name.text));
                return Err(error.suggesting(&name.text, slots).at(name.span));
            };
            if filled[slot].replace(unnamed(arg)).is_some() {
                return Err(
                    Error::invalid(format!("argument `{}` of `{callee}` is given twice", name.text)).at(name.span)
                );
            }
        }
        let start = filled.iter().position(Option::is_some).unwrap_or_default().min(first_named);
        for (slot, arg) in slots.iter().zip(filled).skip(start) {
            args.push(arg.ok_or_else(|| Error::invalid(format!("argument `{slot}` of `{callee}` is missing")))?);
        }
        Ok(args)
    }
}
