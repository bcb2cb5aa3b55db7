//! Which column of the query is the label, and which are features.

use arrow::datatypes::Schema;
use itertools::Itertools;
use tenrel_plan::tensor::Element;
use tenrel_plan::{Error, Result};

use crate::examples::{Column, Reading, Sort};
use crate::networks::MAX_CLASSES;
use crate::options::Word;

const MAX_FEATURES: usize = 4096;

pub struct Role {
    pub name: String,
    pub position: usize,
    pub sort: Sort,
}

pub struct Roles {
    pub features: Vec<Role>,
    pub label: Option<Role>,
}

/// The position of a name, in any letter case unless one matches exactly.
pub(super) fn position_of<'a>(name: &str, mut names: impl Iterator<Item = &'a String> + Clone) -> Option<usize> {
    names.clone().position(|other| other == name).or_else(|| names.position(|other| other.eq_ignore_ascii_case(name)))
}

impl Roles {
    /// With no `default_label`, there is no label.
    pub fn new(schema: &Schema, label: Option<&Word>, default_label: Option<&str>) -> Result<Self> {
        let names = || schema.fields().iter().map(|field| field.name());
        if let Some(name) = names().duplicates().next() {
            return Err(
                Error::invalid(format!("the query has two columns named `{name}`")).with_help("rename one with AS")
            );
        }
        let role = |(position, field): (usize, &arrow::datatypes::FieldRef)| {
            Sort::of_column(field.name(), field.data_type()).map(|sort| Role {
                name: field.name().clone(),
                position,
                sort,
            })
        };
        let mut features: Vec<_> = schema.fields().iter().enumerate().map(role).try_collect()?;
        let find = |name: &str| position_of(name, names());
        let position = match (label, default_label) {
            (Some(Word { text, span }), _) => Some(find(text).ok_or_else(|| {
                let error = Error::invalid(format!("the label `{text}` is not a column of the query")).at(span.clone());
                error
                    .with_help(format!("its columns are {}", names().join(", ")))
                    .suggesting(text, names().map(String::as_str))
            })?),
            (None, Some(name)) => Some(find(name).ok_or_else(|| {
                Error::invalid("the model needs a label").with_help("name the column to predict, as in label = 'price'")
            })?),
            (None, None) => None,
        };
        let label = position.map(|position| features.remove(position));
        match features.len() {
            0 => Err(Error::invalid("the query has no column but the label, and so no features")),
            1..=MAX_FEATURES => Ok(Self { features, label }),
            _ => Err(Error::new(
                tenrel_plan::ErrorKind::Limit,
                format!("the query passes the limit of {MAX_FEATURES} features"),
            )
            .with_help("put many numbers in one list")),
        }
    }

    pub fn has_lists(&self) -> bool {
        self.features.iter().chain(&self.label).any(|role| matches!(role.sort, Sort::List(_)))
    }
}

impl Role {
    pub fn column(&self, reading: Reading, element: Element, may_be_missing: bool) -> Column {
        Column { name: self.name.clone(), position: self.position, reading, element, may_be_missing }
    }

    /// As a label, which is a class if the model `classifies`, and otherwise numbers of `element`.
    pub fn as_label(&self, classifies: bool, element: Element) -> Result<Column> {
        Ok(match self.sort {
            Sort::List(true) if classifies => self.column(Reading::List(None), Element::I64, false),
            Sort::List(_) => self.column(Reading::List(None), element, false),
            _ if classifies => self.column(Reading::Learnt(MAX_CLASSES), Element::F32, false),
            Sort::Text => {
                let error =
                    Error::invalid(format!("the label `{}` is text, but a regression predicts numbers", self.name));
                return Err(error.with_help("to predict a class, use model_type = 'logistic_reg' or 'mlp_classifier'"));
            }
            Sort::Number | Sort::Boolean => self.column(Reading::Number, element, false),
        })
    }
}
