//! The functions of the environment work on plain values. These wrap them, to work on stored ones.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field};
use tenrel_plan::{BatchFunction, Error, ErrorKind, Result};

use super::Values;
use super::columns::{array, cast, words};
use crate::declare::TypeId;

#[derive(Debug)]
pub struct External {
    pub function: Arc<dyn BatchFunction>,
    pub parameters: Vec<DataType>,
    pub operands: Vec<TypeId>,
    pub result: TypeId,
    pub values: Arc<Values>,
}

impl External {
    fn call_plain(&self, arguments: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        let arguments = arguments.iter().zip(&self.parameters).map(|(argument, wanted)| cast(argument, wanted));
        let result = self.function.call(&arguments.collect::<Result<Vec<_>>>()?, rows)?;
        if result.len() != rows {
            return Err(self.failure(&format!("gives {} values for {rows} rows", result.len())));
        }
        self.values.stored(&result, self.result)
    }

    fn call_without_null(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let result = self.call(arguments, rows)?;
        if result.null_count() > 0 { Err(self.failure("gives NULL when it combines two values")) } else { Ok(result) }
    }

    fn failure(&self, what: &str) -> Error {
        Error::new(ErrorKind::Function, format!("`@{}` {what}", self.name()))
    }

    /// Each call takes the next value of every group that still has one.
    fn fold(&self, initial: &ArrayRef, lists: &ListArray) -> Result<ArrayRef> {
        let (mut totals, offsets) = (words(initial)?, lists.value_offsets());
        let mut groups: Vec<_> = (0..lists.len()).collect();
        for step in 0.. {
            groups.retain(|&group| offsets[group] + step < offsets[group + 1]);
            if groups.is_empty() {
                break;
            }
            self.values.control.check()?;
            let so_far = array(&groups.iter().map(|&group| totals[group]).collect::<Vec<_>>(), initial.data_type())?;
            let positions = UInt64Array::from_iter_values(groups.iter().map(|&group| (offsets[group] + step) as u64));
            let next = self.call_without_null(&[so_far, take(lists.values(), &positions, None)?], groups.len())?;
            groups.iter().zip(words(&next)?).for_each(|(&group, total)| totals[group] = total);
        }
        array(&totals, initial.data_type())
    }
}

impl BatchFunction for External {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn is_pure(&self) -> bool {
        self.function.is_pure()
    }

    fn wants_long_batches(&self) -> bool {
        self.function.wants_long_batches()
    }

    fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let plain = arguments.iter().zip(&self.operands).map(|(argument, &ty)| self.values.plain(argument, ty));
        self.call_plain(plain.collect::<Result<_>>()?, rows)
    }
}

#[derive(Debug)]
pub enum Reducing {
    /// Of a lattice.
    Join(External),
    /// An aggregate by a function of two values, from this column of the key.
    Fold(External, usize),
    /// An aggregate by a function of a list.
    Lists(External),
}

impl BatchFunction for Reducing {
    fn name(&self) -> &str {
        let (Self::Join(external) | Self::Fold(external, _) | Self::Lists(external)) = self;
        external.name()
    }

    fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let lists = || {
            arguments.last().and_then(|lists| lists.as_list_opt()).ok_or_else(|| Error::internal("a group is no list"))
        };
        match self {
            Self::Join(external) => external.call_without_null(arguments, rows),
            Self::Fold(external, column) => external.fold(&arguments[*column], lists()?),
            Self::Lists(external) => {
                let items = external.values.plain(lists()?.values(), external.operands[0])?;
                let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
                external.call_plain(
                    vec![Arc::new(ListArray::try_new(field, lists()?.offsets().clone(), items, None)?)],
                    rows,
                )
            }
        }
    }
}

/// From stored values `to` a plain type, or else from plain ones to stored.
#[derive(Debug)]
pub struct Translation {
    pub ty: TypeId,
    pub to: Option<DataType>,
    pub values: Arc<Values>,
}

impl BatchFunction for Translation {
    fn name(&self) -> &str {
        if self.to.is_some() { "text" } else { "symbol" }
    }

    fn is_pure(&self) -> bool {
        true
    }

    fn call(&self, arguments: &[ArrayRef], _: usize) -> Result<ArrayRef> {
        match &self.to {
            Some(to) => cast(&self.values.plain(&arguments[0], self.ty)?, to),
            None => self.values.stored(&arguments[0], self.ty),
        }
    }
}
