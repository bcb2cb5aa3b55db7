//! Calling a model or a tensor function: its graph is copied into the plan.

use std::sync::Arc;

use arrow::datatypes::DataType;

use crate::tensor::{Demands, Element, Function, Intake, Output, Parameter, TensorType};
use crate::*;

/// The value of one parameter: expressions in a plan, or arrays for the reference evaluator.
#[derive(Clone, Debug)]
pub enum Argument<T> {
    /// A number, boolean or category for each element, in row-major order; or the strings of a text.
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
            if let Some(demands) = &parameter.demands {
                feeds.push(self.feed_demands(demands, feed)?);
            }
            inputs.push(self.input(feed)?);
            feeds.push(feed);
        }
        let values = self.tensors.import(&function.graph, &function.values(), |_, number| Ok(inputs[number]))?;
        let outputs = function.outputs.iter().zip(values).map(|(output, value)| {
            let tensor = Expr::Tensor { value, feeds: feeds.clone(), model: function.name.as_str().into() };
            let value = self.expr(tensor, self.tensors.data_type(value))?;
            self.label(output, value)
        });
        outputs.collect()
    }

    fn feed_parameter(&mut self, parameter: &Parameter, argument: Argument<ExprId>) -> Result<FeedId> {
        let values = match (argument, &parameter.intake) {
            (Argument::List(list), Intake::Sequence) => FeedValues::Sequence(list),
            (Argument::List(list), _) => FeedValues::List(list),
            (Argument::Scalars(texts), Intake::Text(tokenizer)) => {
                let tokens = Expr::Library(self.library(tokenizer.clone()), texts);
                FeedValues::Sequence(self.expr(tokens, DataType::new_list(parameter.ty.data_type(), true))?)
            }
            (Argument::Scalars(mut scalars), _) => {
                for (element, scalar) in scalars.iter_mut().enumerate() {
                    if let Some(categories) = parameter.categories(element) {
                        let position = Expr::Library(self.library(categories.clone()), vec![*scalar]);
                        *scalar = self.expr(position, DataType::Float64)?;
                    }
                    *scalar = self.cast(*scalar, parameter.ty.element.data_type())?;
                }
                FeedValues::Scalars(scalars)
            }
        };
        Ok(self.feed(Feed { ty: parameter.ty.clone(), values, null_is_nan: parameter.null_is_nan }))
    }

    /// A feed that no tensor reads. It is incomplete, or fails, where `feed` does not meet the demands.
    fn feed_demands(&mut self, demands: &Arc<Demands>, feed: FeedId) -> Result<FeedId> {
        let mut checks = vec![];
        match self[feed].clone() {
            Feed { values: FeedValues::Scalars(scalars), .. } => {
                for &element in &demands.required {
                    checks.push(self.cast(scalars[element], DataType::Float64)?);
                }
                for (element, categories) in &demands.restricted {
                    let position = Expr::Library(self.library(categories.clone()), vec![scalars[*element]]);
                    checks.push(self.expr(position, DataType::Float64)?);
                }
            }
            Feed { values, .. } => {
                let check = Expr::Library(self.library(demands.clone()), values.exprs().to_vec());
                checks.push(self.expr(check, DataType::Float64)?);
            }
        }
        let ty = TensorType::new(Element::F64, [checks.len()]);
        Ok(self.feed(Feed { ty, values: FeedValues::Scalars(checks), null_is_nan: false }))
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
