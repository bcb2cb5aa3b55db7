//! Einstein summation, as diagonals, sums and batched matrix products.

use std::collections::BTreeMap;

use itertools::Itertools;

use crate::tensor::{Binary, Graph, Reduction, TensorId};
use crate::{Error, ErrorKind, Result};

const MAX_OPERANDS: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Label {
    /// One of the axes that `...` stands for, counted from the last.
    Ellipsis(usize),
    Letter(char),
}

/// A tensor with a label for each axis.
struct Term {
    value: TensorId,
    labels: Vec<Label>,
}

type Lengths = BTreeMap<Label, usize>;

impl Graph {
    /// NumPy's `einsum`, on operands of one element type.
    pub fn einsum(&mut self, equation: &str, operands: &[TensorId]) -> Result<TensorId> {
        let (terms, output) = self.parse_equation(equation, operands)?;
        let lengths = self.label_lengths(&terms)?;
        let mut terms: Vec<_> = terms.into_iter().map(|term| self.distinct_axes(term, &lengths)).try_collect()?;
        while let Some((first, second)) = cheapest_pair(&terms, &output, &lengths) {
            let needed = needed_outside(&terms, [first, second], &output);
            let (b, a) = (terms.remove(second), terms.remove(first));
            let (a, b) = if self.is_weights(a.value) && !self.is_weights(b.value) { (b, a) } else { (a, b) };
            terms.push(self.contract(a, b, &needed, &lengths)?);
        }
        let last = self.sum_unless(terms.remove(0), &output)?;
        self.arrange(&last, &output, &output.iter().map(|label| lengths[label]).collect_vec())
    }

    fn parse_equation(&self, equation: &str, operands: &[TensorId]) -> Result<(Vec<Term>, Vec<Label>)> {
        if operands.len() > MAX_OPERANDS {
            return Err(Error::new(ErrorKind::Limit, format!("einsum passes the limit of {MAX_OPERANDS} operands")));
        }
        let equation: String = equation.split_whitespace().collect();
        let (inputs, output) = equation.split_once("->").map_or((&*equation, None), |(a, b)| (a, Some(b)));
        let count = inputs.split(',').count();
        if count != operands.len() {
            let given = operands.len();
            return Err(Error::invalid(format!("`{equation}` needs {count} operand(s), not {given}")));
        }
        let mut terms = vec![];
        for (subscripts, &value) in inputs.split(',').zip(operands) {
            let rank = self.ty(value).rank();
            let labels = parse_labels(subscripts, rank.saturating_sub(subscripts.replace("...", "").len()))?;
            if labels.len() != rank {
                return Err(Error::invalid(format!("`{subscripts}` does not name each axis of {}", self.ty(value))));
            }
            terms.push(Term { value, labels });
        }
        let uses = terms.iter().flat_map(|term| term.labels.iter().copied()).counts();
        let spare = uses.keys().filter(|label| matches!(label, Label::Ellipsis(_))).count();
        let output = match output {
            Some(subscripts) if spare > 0 && !subscripts.contains("...") => {
                return Err(Error::invalid(format!("the output of `{equation}` needs a `...`")));
            }
            Some(subscripts) => parse_labels(subscripts, spare)?,
            None => {
                let once = uses.iter().filter(|&(label, &count)| count == 1 && matches!(label, Label::Letter(_)));
                (0..spare).rev().map(Label::Ellipsis).chain(once.map(|(&label, _)| label).sorted()).collect()
            }
        };
        if !output.iter().all_unique() || !output.iter().all(|label| uses.contains_key(label)) {
            return Err(Error::invalid(format!("the output of `{equation}` must name different axes of its operands")));
        }
        Ok((terms, output))
    }

    /// The length of each label. Between operands, an axis of length 1 broadcasts.
    fn label_lengths(&self, terms: &[Term]) -> Result<Lengths> {
        let mut longest = BTreeMap::new();
        for term in terms {
            for (&label, &length) in term.labels.iter().zip(self.shape(term.value)) {
                let (known, owner) = *longest.entry(label).or_insert((length, term.value));
                if known != length && known.min(length) != 1 {
                    let name = if let Label::Letter(letter) = label { letter.to_string() } else { "...".into() };
                    let (a, b) = (self.ty(owner), self.ty(term.value));
                    return Err(Error::invalid(format!("axis `{name}` has length {known} in {a} but {length} in {b}")));
                }
                if length > known {
                    longest.insert(label, (length, term.value));
                }
            }
        }
        Ok(longest.into_iter().map(|(label, (length, _))| (label, length)).collect())
    }

    /// Takes the diagonal for each repeated label, and drops the axes that only broadcast.
    fn distinct_axes(&mut self, Term { mut value, mut labels }: Term, lengths: &Lengths) -> Result<Term> {
        while let Some((i, j)) = (0..labels.len()).tuple_combinations().find(|&(i, j)| labels[i] == labels[j]) {
            let shape = self.shape(value).to_vec();
            if shape[i] != shape[j] {
                return Err(Error::invalid(format!("axes {i} and {j} of {} have no diagonal", self.ty(value))));
            }
            let others = (0..labels.len()).filter(|&axis| axis != i && axis != j).collect_vec();
            value = self.transpose(value, &[&others[..], &[i, j]].concat())?;
            let merged = others.iter().map(|&axis| shape[axis]).chain([shape[i] * shape[j]]);
            value = self.reshape(value, &merged.collect_vec())?;
            value = self.slice(value, others.len(), 0, shape[i] as isize + 1, shape[i])?;
            labels = others.iter().chain([&i]).map(|&axis| labels[axis]).collect();
        }
        let axes = labels.into_iter().zip(self.shape(value).iter().copied());
        let (labels, shape): (Vec<_>, Vec<_>) = axes.filter(|(label, length)| lengths[label] == *length).unzip();
        Ok(Term { value: self.reshape(value, &shape)?, labels })
    }

    fn sum_unless(&mut self, Term { value, mut labels }: Term, needed: &[Label]) -> Result<Term> {
        let axes = labels.iter().positions(|label| !needed.contains(label)).collect_vec();
        labels.retain(|label| needed.contains(label));
        let value = if axes.is_empty() { value } else { self.reduce_axes(Reduction::Sum, value, &axes, false)? };
        Ok(Term { value, labels })
    }

    /// The product of two terms, summed over every label that is not `needed`.
    fn contract(&mut self, a: Term, b: Term, needed: &[Label], lengths: &Lengths) -> Result<Term> {
        let a = self.sum_unless(a, &[needed, &b.labels].concat())?;
        let b = self.sum_unless(b, &[needed, &a.labels].concat())?;
        let (shared, left): (Vec<_>, Vec<_>) = a.labels.iter().copied().partition(|label| b.labels.contains(label));
        let (batch, inner): (Vec<_>, Vec<_>) = shared.into_iter().partition(|label| needed.contains(label));
        let right = b.labels.iter().copied().filter(|label| !a.labels.contains(label)).collect_vec();
        let mut matrices = |term: &Term, groups: [&[Label]; 3]| {
            self.arrange(term, &groups.concat(), &groups.map(|group| size(group, lengths)))
        };
        let (a, b) = (matrices(&a, [&batch, &left, &inner])?, matrices(&b, [&batch, &inner, &right])?);
        let product = if inner.is_empty() { self.binary(Binary::Multiply, a, b)? } else { self.matmul(a, b)? };
        let labels = [batch, left, right].concat();
        Ok(Term { value: self.reshape(product, &labels.iter().map(|label| lengths[label]).collect_vec())?, labels })
    }

    fn arrange(&mut self, term: &Term, order: &[Label], shape: &[usize]) -> Result<TensorId> {
        let permutation = order.iter().filter_map(|label| term.labels.iter().position(|other| other == label));
        let ordered = self.transpose(term.value, &permutation.collect_vec())?;
        self.reshape(ordered, shape)
    }
}

/// The labels of one operand or of the output, where `...` stands for `spare` axes.
fn parse_labels(subscripts: &str, spare: usize) -> Result<Vec<Label>> {
    let (before, spare, after) = subscripts.split_once("...").map_or((subscripts, 0, ""), |(a, b)| (a, spare, b));
    if let Some(other) = before.chars().chain(after.chars()).find(|c| !c.is_ascii_alphabetic()) {
        return Err(Error::invalid(format!("einsum names axes with letters and one `...`, not `{other}`")));
    }
    let ellipsis = (0..spare).rev().map(Label::Ellipsis);
    Ok(before.chars().map(Label::Letter).chain(ellipsis).chain(after.chars().map(Label::Letter)).collect())
}

fn size<'a>(labels: impl IntoIterator<Item = &'a Label>, lengths: &Lengths) -> usize {
    labels.into_iter().fold(1, |size, label| size.saturating_mul(lengths[label]))
}

/// The labels that the output or a term other than `pair` has.
fn needed_outside(terms: &[Term], pair: [usize; 2], output: &[Label]) -> Vec<Label> {
    let others = terms.iter().enumerate().filter(|(number, _)| !pair.contains(number));
    others.flat_map(|(_, term)| &term.labels).chain(output).copied().unique().collect()
}

/// The two terms with the smallest product.
fn cheapest_pair(terms: &[Term], output: &[Label], lengths: &Lengths) -> Option<(usize, usize)> {
    (0..terms.len()).tuple_combinations().min_by_key(|&(a, b)| {
        let needed = needed_outside(terms, [a, b], output);
        size(needed.iter().filter(|label| terms[a].labels.contains(label) || terms[b].labels.contains(label)), lengths)
    })
}
