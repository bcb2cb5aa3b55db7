//! Calling what the environment gives: as a functor, as an aggregate, or as the join of a lattice.

use std::sync::Arc;

use arrow::datatypes::DataType;
use tenrel_plan::fixpoint::Join;
use tenrel_plan::tensor::{Function, Intake};
use tenrel_plan::{Argument, BatchFunction, Error, Expr, ExprId, Result};

use super::emit::Emitter;
use crate::Functor;
use crate::declare::{Callee, Parameter, TypeId};
use crate::dialect::Kind;
use crate::rules::Operator;
use crate::source::Span;
use crate::syntax::ast::Intrinsic;
use crate::values::{External, Operation, Reducing, Translation, Values};

/// The function of a callee, on stored values of these types.
fn external(callee: &Callee, operands: Vec<TypeId>, result: TypeId, values: &Arc<Values>) -> Result<External> {
    let Functor::Batch { function, parameters, .. } = &callee.functor else {
        return Err(Error::unsupported(format!(
            "`@{}` is a model or a tensor function, which only a rule can call",
            callee.name
        )));
    };
    Ok(External {
        function: function.clone(),
        parameters: parameters.clone(),
        operands,
        result,
        values: values.clone(),
    })
}

fn operand_types(callee: &Callee, kinds: &[Kind], values: &Values) -> Vec<TypeId> {
    let ty = |(parameter, &kind)| if let &Parameter::Typed(ty) = parameter { ty } else { values.types.primitive(kind) };
    callee.parameters.iter().zip(kinds).map(ty).collect()
}

pub fn join(operator: Operator, ty: TypeId, values: &Arc<Values>, span: Span) -> Result<Join> {
    let kind = values.types[ty].kind;
    let function = |operation| Ok(Join::Function(values.function(operation, values.dialect.stored_type(kind))));
    match (operator, kind) {
        (Operator::Call(callee), _) => {
            let external = external(&callee, vec![ty; 2], ty, values).map_err(|error| error.at(span.range()))?;
            Ok(Join::Function(Arc::new(Reducing::Join(external))))
        }
        (Operator::Intrinsic(Intrinsic::Min), _) if kind.is_numeric() => Ok(Join::Min),
        (Operator::Intrinsic(Intrinsic::Max), _) if kind.is_numeric() => Ok(Join::Max),
        (Operator::Intrinsic(Intrinsic::Min), Kind::Symbol) => function(Operation::PickSymbol(false)),
        (Operator::Intrinsic(Intrinsic::Max), Kind::Symbol) => function(Operation::PickSymbol(true)),
        (Operator::Intrinsic(Intrinsic::BitOr), Kind::Number | Kind::Unsigned) => function(Operation::Union),
        (Operator::Intrinsic(Intrinsic::BitAnd), Kind::Number | Kind::Unsigned) => function(Operation::Intersection),
        _ => Err(span.invalid(format!("this cannot take {}", kind.noun()))),
    }
}

/// `initial` is the column of the key that a fold starts from.
pub fn reduction(
    callee: &Callee,
    target: Kind,
    initial: Option<usize>,
    values: &Arc<Values>,
) -> Result<Arc<dyn BatchFunction>> {
    let kinds = initial.map(|_| values.types[callee.result].kind).into_iter().chain([target]).collect::<Vec<_>>();
    let external = external(callee, operand_types(callee, &kinds, values), callee.result, values)?;
    Ok(Arc::new(match initial {
        Some(column) => Reducing::Fold(external, column),
        None => Reducing::Lists(external),
    }))
}

impl Emitter<'_> {
    pub fn call(&mut self, callee: &Callee, operands: Vec<ExprId>, kinds: &[Kind]) -> Result<ExprId> {
        let types = operand_types(callee, kinds, self.values);
        let stored = self.values.dialect.stored_type(self.values.types[callee.result].kind);
        let Functor::Model(model) = &callee.functor else {
            let function = self.plan.library(Arc::new(external(callee, types, callee.result, self.values)?));
            return self.plan.expr(Expr::Library(function, operands), stored);
        };
        let arguments = self.model_arguments(model, operands, types)?;
        let mut value = self.plan.apply(model, arguments)?[callee.output];
        while let DataType::List(item) = self.plan.type_of(value).clone() {
            if model.graph.ty(model.outputs[callee.output].value).size() != 1 {
                return Err(Error::invalid(format!("`@{}` gives a list, which rules cannot hold", callee.name)));
            }
            value = self.plan.expr(Expr::Item(value, 1), item.data_type().clone())?;
        }
        if self.values.types[callee.result].kind.is_numeric() && !self.plan.type_of(value).is_string() {
            return self.plan.cast(value, stored);
        }
        self.translate(value, callee.result, None)
    }

    /// To a plain type, or from one.
    fn translate(&mut self, value: ExprId, ty: TypeId, to: Option<DataType>) -> Result<ExprId> {
        let result = to.clone().unwrap_or_else(|| self.values.dialect.stored_type(self.values.types[ty].kind));
        let function = self.plan.library(Arc::new(Translation { ty, to, values: self.values.clone() }));
        self.plan.expr(Expr::Library(function, vec![value]), result)
    }

    fn model_arguments(
        &mut self,
        model: &Function,
        operands: Vec<ExprId>,
        types: Vec<TypeId>,
    ) -> Result<Vec<Argument<ExprId>>> {
        let (mut operands, mut arguments) = (operands.into_iter().zip(types), vec![]);
        for parameter in &model.parameters {
            let count = match parameter.intake {
                Intake::Text(_) => operands.len(),
                Intake::Sequence => {
                    return Err(Error::invalid(format!("`@{}` takes a list, which rules cannot hold", model.name)));
                }
                _ => parameter.ty.size(),
            };
            let scalars = operands.by_ref().take(count).enumerate().map(|(position, (value, ty))| {
                match parameter.scalar_type(position) {
                    wanted if self.values.types[ty].kind.is_numeric() && !wanted.is_string() => {
                        self.plan.cast(value, wanted)
                    }
                    wanted => self.translate(value, ty, Some(wanted)),
                }
            });
            arguments.push(Argument::Scalars(scalars.collect::<Result<_>>()?));
        }
        Ok(arguments)
    }
}
