//! Calling a model or a tensor function: its graph is copied into the plan.

use arrow::datatypes::DataType;
use cranelift_entity::EntityRef;

use crate::tensor::{Function, Output, Parameter};
use crate::*;

/// The value of one parameter: expressions in a plan, or arrays for the reference evaluator.
#[derive(Clone, Debug)]
pub enum Argument<T> {
    /// A number or boolean of any type for each element, in row-major order.
    Scalars(Vec<T>),
    /// Nested lists of the parameter's shape, or one flat list.
    List(T),
}

impl Plan {
    /// The value of each output of `function`, in the type that [`Output::data_type`] names.
    pub fn apply(&mut self, function: &Function, arguments: Vec<Argument<ExprId>>) -> Result<Vec<ExprId>> {
        if arguments.len() != function.parameters.len() {
            return Err(Error::internal(format!("{} is called with {} arguments", function.name, arguments.len())));
        }
        let (mut feeds, mut inputs) = (vec![], vec![]);
        for (parameter, argument) in function.parameters.iter().zip(arguments) {
            let feed = self.feed_parameter(parameter, argument)?;
            inputs.push(self.tensors.input(feed.index(), parameter.ty.clone())?);
            feeds.push(feed);
        }
        let values = self.tensors.call(function, &inputs)?;
        let outputs = function.outputs.iter().zip(values).map(|(output, value)| {
            let tensor = Expr::Tensor { value, feeds: feeds.clone(), model: function.name.as_str().into() };
            let value = self.expr(tensor, self.tensors.ty(value).data_type())?;
            self.label(output, value)
        });
        outputs.collect()
    }

    fn feed_parameter(&mut self, parameter: &Parameter, argument: Argument<ExprId>) -> Result<FeedId> {
        let values = match argument {
            Argument::List(list) => FeedValues::List(list),
            Argument::Scalars(scalars) => {
                let cast = scalars.into_iter().map(|scalar| self.cast(scalar, parameter.ty.element.data_type()));
                FeedValues::Scalars(cast.collect::<Result<_>>()?)
            }
        };
        Ok(self.feed(Feed { ty: parameter.ty.clone(), values, null_is_nan: parameter.null_is_nan }))
    }

    fn label(&mut self, output: &Output, class: ExprId) -> Result<ExprId> {
        let Some(labels) = &output.labels else { return Ok(class) };
        let mut branches = vec![];
        for (number, label) in (0..).zip(labels) {
            let number = self.literal(Literal::Int(number), DataType::Int64)?;
            let chosen = self.condition(Expr::Compare(Comparison::Equal, class, number))?;
            branches.push((chosen, self.literal(Literal::String(label.as_str().into()), DataType::Utf8View)?));
        }
        let otherwise = self.literal(Literal::Null, DataType::Utf8View)?;
        self.expr(Expr::Case { branches, otherwise }, DataType::Utf8View)
    }
}
