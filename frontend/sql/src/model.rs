//! A model or a tensor function as a function of SQL.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, StructArray, new_empty_array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result as DfResult};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, ScalarFunctionArgs, ScalarUDFImpl, Signature, TypeSignature,
    Volatility,
};
use itertools::Itertools;
use tenrel_plan::tensor::{Evaluator, Function, Intake, Op, Parameter, TensorType};
use tenrel_plan::{Argument, Error, Result, plural};

use crate::errors::{Misuse, raise};
use crate::semantics::{as_call, convert};
use crate::sql_type;
use crate::types::{decoded, is_list, unwrap_lists};

#[derive(Debug)]
pub(crate) struct Model {
    pub function: Arc<Function>,
    name: String,
    evaluator: Arc<dyn Evaluator>,
    signature: Signature,
}

impl PartialEq for Model {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.function, &other.function)
    }
}

impl Eq for Model {}

impl Hash for Model {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

fn is_number(data_type: &DataType) -> bool {
    decoded(data_type).is_numeric() || matches!(data_type, DataType::Boolean | DataType::Null)
}

fn is_text(data_type: &DataType) -> bool {
    matches!(decoded(data_type), DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View | DataType::Null)
}

/// The items of `[a, b, c]`.
fn list_items(expr: &Expr) -> Option<&[Expr]> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == "make_array" => Some(&call.args),
        _ => None,
    }
}

impl Model {
    pub(crate) fn new(function: Arc<Function>, evaluator: Arc<dyn Evaluator>) -> Self {
        let signature =
            Signature::one_of(vec![TypeSignature::VariadicAny, TypeSignature::Nullary], Volatility::Immutable);
        Self { name: function.name.to_ascii_lowercase(), function, evaluator, signature }
    }

    /// Deals the arguments out: each parameter takes one list, or a scalar for each of its elements.
    pub(crate) fn deal<T: Clone>(&self, values: &[T], types: &[DataType]) -> Result<Vec<Argument<T>>> {
        let (mut arguments, mut next) = (vec![], 0);
        for parameter in &self.function.parameters {
            let end = match parameter.intake {
                Intake::Text(_) => types.len().clamp(1, 2),
                _ => next + parameter.ty.size(),
            };
            let is_one_list = types.get(next).is_some_and(|first| match parameter.intake {
                // A bare NULL stands for a whole list where the scalars that would follow it are missing.
                Intake::Numbers => is_list(first) || first.is_null() && end > types.len(),
                Intake::Sequence => true,
                Intake::Features(_) | Intake::Text(_) => false,
            });
            if is_one_list {
                self.check_list(parameter, &types[next])?;
                arguments.push(Argument::List(values[next].clone()));
                next += 1;
                continue;
            }
            let scalars = values.get(next..end).ok_or_else(|| self.wrong_count(values.len()))?;
            (next..end).try_for_each(|at| self.check_scalar(&parameter.scalar_type(at - next), &types[at], at))?;
            arguments.push(Argument::Scalars(scalars.to_vec()));
            next = end;
        }
        if next == values.len() { Ok(arguments) } else { Err(self.wrong_count(values.len())) }
    }

    fn check_scalar(&self, wanted: &DataType, found: &DataType, position: usize) -> Result<()> {
        let (fits, kind) = if is_text(wanted) { (is_text(found), "text") } else { (is_number(found), "a number") };
        if fits {
            return Ok(());
        }
        let (name, found) = (&self.function.name, sql_type(found));
        let message = format!("argument {} of `{name}` must be {kind}, not a {found}", position + 1);
        Err(Error::invalid(message).with_help(self.usage()))
    }

    fn check_list(&self, parameter: &Parameter, found: &DataType) -> Result<()> {
        let ((depth, item), outer) = (unwrap_lists(found), usize::from(parameter.is_sequence()));
        if found.is_null() || is_number(item) && [1, parameter.ty.rank()].map(|rank| rank + outer).contains(&depth) {
            return Ok(());
        }
        let message = format!("`{}` takes a {}, not a {}", self.function.name, parameter.type_name(), sql_type(found));
        Err(Error::invalid(message).with_help(self.usage()))
    }

    fn wrong_count(&self, given: usize) -> Error {
        let parameters = &self.function.parameters;
        let width = |parameter: &Parameter| if parameter.is_sequence() { 1 } else { parameter.ty.size() };
        let scalars = parameters.iter().map(width).sum();
        let lists = match parameters.len() {
            _ if matches!(parameters[..], [Parameter { intake: Intake::Text(_), .. }]) => ", or a pair of texts".into(),
            _ if parameters.iter().any(|parameter| matches!(parameter.intake, Intake::Features(_))) => String::new(),
            count if count == scalars => String::new(),
            1 => format!(" or one list of {scalars}"),
            count => format!(" or {count} with lists"),
        };
        let takes = format!("`{}` takes {}{lists}", self.function.name, plural(scalars, "argument"));
        Error::invalid(format!("{takes}, but is given {given}")).with_help(self.usage())
    }

    fn usage(&self) -> String {
        let describe = |parameter: &Parameter| match &parameter.feature_names {
            Some(names) => names.join(", "),
            None => format!("{} {}", parameter.name, parameter.type_name()),
        };
        format!("it is called as {}({})", self.function.name, self.function.parameters.iter().map(describe).join(", "))
    }

    fn misuse(&self, arguments: usize) -> impl Fn(Error) -> datafusion::common::DataFusionError {
        move |error| Misuse::raise(&self.name, arguments, error)
    }

    /// Turns each `[a, b, c]` into its scalars, so that no list is built and no item is cast to its neighbour's type.
    pub(crate) fn spread_lists(&self, call: &ScalarFunction, schema: &DFSchema) -> DfResult<Vec<Expr>> {
        let misuse = self.misuse(call.args.len());
        let types: Vec<_> = call.args.iter().map(|arg| arg.get_type(schema)).try_collect()?;
        let mut spread = vec![];
        for (argument, parameter) in self.deal(&call.args, &types).map_err(&misuse)?.into_iter().zip(self.parameters())
        {
            match argument {
                Argument::Scalars(scalars) => spread.extend(scalars),
                Argument::List(list) if parameter.is_sequence() => spread.push(list),
                Argument::List(list) => match self.spread(&list, &parameter.ty, schema).map_err(&misuse)? {
                    Some(scalars) => spread.extend(scalars),
                    None => spread.push(list),
                },
            }
        }
        Ok(spread)
    }

    /// `None` unless `list` is written out down to its numbers.
    fn spread(&self, list: &Expr, ty: &TensorType, schema: &DFSchema) -> Result<Option<Vec<Expr>>> {
        let nested = list.get_type(schema).is_ok_and(|data_type| unwrap_lists(&data_type).0 > 1);
        let mut level = vec![list];
        for length in if nested { ty.shape.clone() } else { vec![ty.size()] } {
            let Some(lists) = level.into_iter().map(list_items).collect::<Option<Vec<_>>>() else { return Ok(None) };
            if let Some(wrong) = lists.iter().find(|items| items.len() != length) {
                let found = format!("a list has {} instead of {length}", plural(wrong.len(), "item"));
                return Err(Error::invalid(format!("`{}` takes a {ty}, but {found}", self.function.name)));
            }
            level = lists.into_iter().flatten().collect();
        }
        Ok(Some(level.into_iter().cloned().collect()))
    }

    /// Casts each scalar to the type of its element, so that both engines convert it alike.
    pub(crate) fn cast_arguments(&self, args: &[Expr], schema: &DFSchema) -> DfResult<Vec<Expr>> {
        let types: Vec<_> = args.iter().map(|arg| arg.get_type(schema)).try_collect()?;
        let mut cast = vec![];
        for (argument, parameter) in
            self.deal(args, &types).map_err(self.misuse(args.len()))?.into_iter().zip(self.parameters())
        {
            match argument {
                Argument::Scalars(scalars) => {
                    for (position, scalar) in scalars.into_iter().enumerate() {
                        cast.push(convert(scalar, &parameter.scalar_type(position), schema)?);
                    }
                }
                Argument::List(list) if list.get_type(schema)?.is_null() => {
                    let item =
                        if parameter.is_sequence() { parameter.ty.data_type() } else { parameter.scalar_type(0) };
                    cast.push(convert(list, &DataType::new_list(item, true), schema)?);
                }
                Argument::List(list) => cast.push(list),
            }
        }
        Ok(cast)
    }

    fn parameters(&self) -> &[Parameter] {
        &self.function.parameters
    }

    /// The fields of the struct that several outputs make.
    pub(crate) fn fields(&self) -> Fields {
        let Function { outputs, graph, .. } = &*self.function;
        outputs.iter().map(|output| Field::new(&output.name, output.data_type(graph), true)).collect()
    }
}

/// A struct of outputs, which is itself NULL where all of them are.
pub(crate) fn pack(fields: Fields, outputs: Vec<ArrayRef>) -> Result<ArrayRef> {
    let valid = outputs.iter().map(|output| Some(output.nulls()?.inner().clone())).reduce(|a, b| Some(&a? | &b?));
    Ok(Arc::new(StructArray::try_new(fields, outputs, valid.flatten().map(NullBuffer::new))?))
}

impl ScalarUDFImpl for Model {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> DfResult<DataType> {
        self.deal(&vec![(); types.len()], types).map_err(self.misuse(types.len()))?;
        Ok(match &self.function.outputs[..] {
            [output] => output.data_type(&self.function.graph),
            _ => DataType::Struct(self.fields()),
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let rows = call.number_rows;
        if rows == 0 {
            return Ok(new_empty_array(call.return_type()).into());
        }
        let arrays: Vec<_> = call.args.into_iter().map(|arg| arg.into_array(rows)).try_collect()?;
        let types = arrays.iter().map(|array| array.data_type().clone()).collect_vec();
        let arguments = self.deal(&arrays, &types).map_err(raise)?;
        let mut outputs = self.evaluator.evaluate(&self.function, &arguments, rows).map_err(raise)?;
        Ok(if outputs.len() == 1 { outputs.remove(0) } else { pack(self.fields(), outputs).map_err(raise)? }.into())
    }
}

pub(crate) fn calls_model(expr: &Expr) -> bool {
    expr.exists(|node| Ok(as_call::<Model>(node).is_some())).unwrap_or(true)
}

/// Roughly the arithmetic that the models in one operator do for a row: the elements of all their tensors, and
/// the steps through their trees.
pub fn work_per_row(operator: &LogicalPlan) -> usize {
    let mut work = 0usize;
    let mut weigh = |expr: &Expr| {
        if let Some((Model { function, .. }, _)) = as_call(expr) {
            let graph = &function.graph;
            let sizes = graph.reachable(&function.values()).into_iter().map(|id| match &graph[id] {
                Op::Forest(forest, _) => forest.work(),
                _ => graph.ty(id).size(),
            });
            work = sizes.fold(work, usize::saturating_add);
        }
        Ok(TreeNodeRecursion::Continue)
    };
    operator.apply_expressions(|expr| expr.apply(&mut weigh)).expect("weighing cannot fail");
    work
}
