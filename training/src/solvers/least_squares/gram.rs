//! The normal equations of a linear regression.

use std::collections::BTreeMap;

use itertools::{Itertools, iproduct};
use nalgebra::{DMatrix, DVector};

use super::{Groups, pairs};

/// One lets equations with dependent columns be factored, and refinement takes its effect away again. The smaller are
/// tried if columns are so nearly dependent that this leaves something unexplained.
const RIDGES: [f64; 3] = [1e-10, 1e-13, 1e-15];

/// The sums of the products of each two of: 1, the numbers, and the one-hot columns of the strings.
pub(super) struct Gram {
    pub sums: DMatrix<f64>,
    /// For each string, the position of each of its values.
    pub categories: Vec<BTreeMap<Option<String>, usize>>,
}

impl Gram {
    pub fn new(groups: &Groups, numbers: usize) -> Self {
        let mut positions = numbers + 1..;
        let of_column =
            |strings: &Vec<Option<String>>| strings.iter().unique().sorted().cloned().zip(positions.by_ref()).collect();
        let categories: Vec<BTreeMap<_, _>> = groups.strings.iter().map(of_column).collect();
        let size = 1 + numbers + categories.iter().map(BTreeMap::len).sum::<usize>();
        let mut sums = DMatrix::zeros(size, size);
        pairs(numbers + 1).enumerate().for_each(|(sum, pair)| sums[pair] = groups.total(sum));
        for group in 0..groups.sums[0].len() {
            let hot =
                groups.strings.iter().zip(&categories).map(|(strings, known)| known[&strings[group]]).collect_vec();
            for (number, &position) in hot.iter().enumerate() {
                // The first sums are those of 1 times each factor.
                (0..=numbers).for_each(|factor| sums[(factor, position)] += groups.sums[factor][group]);
                hot[number..].iter().for_each(|&other| sums[(position, other)] += groups.sums[0][group]);
            }
        }
        sums.fill_lower_triangle_with_upper_triangle();
        Self { sums, categories }
    }

    pub fn rows(&self) -> f64 {
        self.sums[(0, 0)]
    }

    pub fn mean(&self, a: usize) -> f64 {
        self.sums[(0, a)] / self.rows()
    }

    fn covariance(&self, a: usize, b: usize) -> f64 {
        self.sums[(a, b)] / self.rows() - self.mean(a) * self.mean(b)
    }

    /// It is 0 if no more than rounding is left, of a column from which `centre` was taken.
    pub fn deviation(&self, a: usize, centre: f64) -> f64 {
        let deviation = self.covariance(a, a).max(0.0).sqrt();
        if deviation > 1e-4 * self.mean(a).abs() + 1e-15 * centre.abs() + 1e-150 { deviation } else { 0.0 }
    }

    /// The weight of each of `unknowns`, which are a position and a factor; the bias; and the mean squared error.
    /// Among equally good weights, it finds the smallest. `None` if the sums are too coarse to tell.
    pub fn fit(&self, unknowns: &[(usize, f64)], penalties: &[f64], label: usize) -> Option<(DVector<f64>, f64, f64)> {
        let (size, entry) =
            (unknowns.len(), |(a, x): (usize, f64), (b, y): (usize, f64)| self.covariance(a, b) * x * y);
        let covariances = DMatrix::from_fn(size, size, |a, b| entry(unknowns[a], unknowns[b]));
        let wanted = DVector::from_fn(size, |a, _| entry(unknowns[a], (label, 1.0)));
        let mut system = &covariances + DMatrix::from_diagonal(&DVector::from_column_slice(penalties));
        // The one-hot columns of a string add up to 1. The smallest weights for them add up to 0, so this changes none.
        for values in &self.categories {
            let is_own = |&(at, _): &(usize, f64)| values.values().contains(&at);
            let own = unknowns.iter().positions(is_own).collect_vec();
            iproduct!(&own, &own).for_each(|(&a, &b)| system[(a, b)] += 1.0 / own.len() as f64);
        }
        let weights = RIDGES.into_iter().find_map(|ridge| smallest_solution(&system, &wanted, ridge))?;
        let explained: f64 =
            unknowns.iter().zip(&weights).map(|(&(at, factor), weight)| self.mean(at) * factor * weight).sum();
        let loss = self.covariance(label, label) - 2.0 * weights.dot(&wanted) + weights.dot(&(covariances * &weights));
        Some((weights, self.mean(label) - explained, loss.max(0.0)))
    }
}

/// `None` unless it leaves no more of `wanted` unexplained than rounding would.
fn smallest_solution(system: &DMatrix<f64>, wanted: &DVector<f64>, ridge: f64) -> Option<DVector<f64>> {
    let size = wanted.len();
    let factors = (system + DMatrix::from_diagonal_element(size, size, ridge)).cholesky()?;
    let (mut solution, mut residual) = (DVector::zeros(size), wanted.clone());
    for _ in 0..50 {
        let next = &solution + factors.solve(&residual);
        let left = wanted - system * &next;
        if left.norm() >= 0.9 * residual.norm() {
            break;
        }
        (solution, residual) = (next, left);
    }
    // Rounding leaves a part that no row can see. Only that survives being divided by the system, and scaled back.
    let unseen = (0..8).fold(solution.clone(), |part, _| factors.solve(&part) * ridge);
    if (system * &unseen).norm() <= 1e-3 * ridge * unseen.norm() {
        solution -= unseen;
    }
    (residual.norm() <= 1e-12 * wanted.norm() + 1e-15 * size as f64 * solution.norm()).then_some(solution)
}
