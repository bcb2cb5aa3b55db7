//! Whether a label is a class, and which classes it has.

use itertools::Itertools;
use tenrel_plan::{Error, ErrorKind, Result};

use super::Role;
use crate::examples::{Key, Seen, Sort, whole_of};
use crate::networks::{ClassType, Classes, Loss};

/// Whether the loss, or else the label, says that a model classifies. So does one number for several `outputs`.
pub(super) fn classifies(label: Option<&Role>, loss: Option<&Loss>, outputs: usize) -> bool {
    match (loss, label.map(|label| label.sort)) {
        (Some(Loss::CrossEntropy), _) => true,
        (Some(Loss::Squared | Loss::Absolute), _) => false,
        (_, Some(Sort::Text)) | (None, Some(Sort::Boolean)) => true,
        (None, Some(Sort::Number)) => outputs > 1,
        _ => false,
    }
}

pub(super) fn check_is_one_class(label: Option<&Role>) -> Result<()> {
    let Some(Role { name, sort: Sort::List(_), .. }) = label else { return Ok(()) };
    let error = Error::invalid(format!("the label `{name}` is a list, but this classifier predicts one class"));
    Err(error.with_help("for several flags, train a tensor function that ends in sigmoid, with loss = 'cross_entropy'"))
}

fn class_type(label: &Role) -> ClassType {
    match label.sort {
        Sort::Text => ClassType::Text,
        Sort::Boolean => ClassType::Boolean,
        _ => ClassType::Whole,
    }
}

/// The classes of a label. Whole numbers that are all positions among a model's `logits` stand for those.
pub(super) fn classes(label: &Role, seen: &Seen, logits: Option<usize>) -> Result<Classes> {
    let classes = Classes { keys: seen.keys.clone(), ty: class_type(label) };
    if let [only] = &classes.keys[..] {
        let message = format!("the label `{}` has only one class, {}", label.name, classes.name(only));
        return Err(Error::new(ErrorKind::Data, message).with_help("a classifier needs rows of two classes or more"));
    }
    let are_positions = |&count: &usize| {
        classes.ty == ClassType::Whole && classes.keys.iter().all(|key| (0..count as i64).contains(&whole_of(key)))
    };
    Ok(logits.filter(are_positions).map_or(classes, Classes::below))
}

/// The position among `classes` of each that the label has.
pub(super) fn class_codes(label: &Role, seen: &Seen, classes: &Classes) -> Result<Vec<usize>> {
    let own = Classes { keys: vec![], ty: class_type(label) };
    let is_comparable = (own.ty == ClassType::Text) == (classes.ty == ClassType::Text);
    let code = |key: &Key| {
        classes.keys.iter().position(|class| class == key).filter(|_| is_comparable).ok_or_else(|| {
            let known = classes.keys.iter().take(10).map(|class| classes.name(class)).join(", ");
            let message = format!("the label `{}` has the class {}, which the model lacks", label.name, own.name(key));
            Error::new(ErrorKind::Data, message)
                .with_help(format!("its classes are {known}{}", if classes.keys.len() > 10 { ", ..." } else { "" }))
        })
    };
    seen.keys.iter().map(code).collect()
}
