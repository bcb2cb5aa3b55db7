//! Linear regression from sums of products, so that no row of the query is kept.
//!
//! One pass finds the means, and a second sums the products of the columns less those means, which loses no digits to
//! a large offset. Both group by the strings, whose one-hot columns are then constant in a group.

mod gram;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use itertools::Itertools;
use tenrel_plan::tensor::{Data, Element};
use tenrel_plan::{Factor, Moments, Result};

use self::gram::Gram;
use crate::Query;
use crate::examples::{Sort, not_finite, numbers_of};
use crate::fit::{Roles, no_rows};
use crate::networks::{Feature, Features, Loss, Network, Profile, Target, linear};
use crate::options::Options;

/// Past these, the code of the sums would take too long to compile, their groups too much memory, or the equations too
/// long to solve.
const MOST_NUMBERS: usize = 64;
const MOST_CELLS: usize = 1 << 22;
const MOST_TERMS: usize = 2048;

pub struct Solution {
    pub network: Network,
    pub rows: usize,
    pub loss: f64,
}

/// The rows of [`Moments`].
struct Groups {
    strings: Vec<Vec<Option<String>>>,
    sums: Vec<Vec<f64>>,
}

impl Groups {
    /// `None` if there are over `most`.
    fn read(query: &dyn Query, moments: &Moments, most: usize) -> Result<Option<Self>> {
        let mut groups =
            Self { strings: vec![vec![]; moments.groups.len()], sums: vec![vec![]; moments.products.len()] };
        for batch in query.moments(moments)? {
            groups.extend(&batch?)?;
            if groups.sums[0].len() > most {
                return Ok(None);
            }
        }
        Ok(Some(groups))
    }

    fn extend(&mut self, batch: &RecordBatch) -> Result<()> {
        for (strings, column) in self.strings.iter_mut().zip(batch.columns()) {
            strings
                .extend(cast(column, &DataType::Utf8View)?.as_string_view().iter().map(|name| name.map(String::from)));
        }
        for (sums, column) in self.sums.iter_mut().zip(&batch.columns()[self.strings.len()..]) {
            sums.extend(
                numbers_of(column)?.iter().enumerate().map(|(row, &sum)| if column.is_null(row) { 0.0 } else { sum }),
            );
        }
        Ok(())
    }

    fn total(&self, sum: usize) -> f64 {
        self.sums[sum].iter().sum()
    }
}

/// The positions of the numbers, the label last, and of the strings. `None` if sums do not suit the query.
fn columns(roles: &Roles) -> Option<(Vec<usize>, Vec<usize>)> {
    let label = roles.label.as_ref()?;
    let all = || roles.features.iter().chain([label]);
    let of_sort = |sorts: &[Sort]| {
        all().filter(|column| sorts.contains(&column.sort)).map(|column| column.position).collect_vec()
    };
    let (numbers, strings) = (of_sort(&[Sort::Number, Sort::Boolean]), of_sort(&[Sort::Text]));
    let suits =
        numbers.len() + strings.len() == all().count() && label.sort != Sort::Text && numbers.len() <= MOST_NUMBERS + 1;
    suits.then_some((numbers, strings))
}

/// The products of each two of: 1, and the numbers less their `means`, which are 0 where none are given.
pub fn products(roles: &Roles, means: &[f64]) -> Option<Moments> {
    let (numbers, groups) = columns(roles)?;
    let centred =
        numbers.iter().zip(means.iter().chain(std::iter::repeat(&0.0))).map(|(&at, &mean)| Factor::Centred(at, mean));
    let factors = [Factor::One].into_iter().chain(centred).collect_vec();
    let products = pairs(factors.len()).map(|(a, b)| [factors[a], factors[b]]).collect();
    Some(Moments { required: *numbers.last()?, groups, products })
}

fn pairs(count: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..count).flat_map(move |a| (a..count).map(move |b| (a, b)))
}

/// `None` if sums do not suit the query.
pub fn solve(name: &str, roles: &Roles, options: &Options, query: &dyn Query) -> Result<Option<Solution>> {
    let Some((numbers, groups)) = columns(roles) else { return Ok(None) };
    let most_groups = MOST_CELLS / pairs(numbers.len() + 1).count();
    let of_column = |&at: &usize| [[Factor::One, Factor::Present(at)], [Factor::One, Factor::Centred(at, 0.0)]];
    let first = Moments {
        required: numbers[numbers.len() - 1],
        groups,
        products: numbers.iter().flat_map(of_column).collect(),
    };
    let Some(first) = Groups::read(query, &first, most_groups)? else { return Ok(None) };
    let means = (0..numbers.len()).map(|at| first.total(2 * at + 1) / first.total(2 * at).max(1.0)).collect_vec();
    let check = |values: &[f64]| match values.iter().position(|value| !value.is_finite()) {
        Some(at) => Err(not_finite(query.schema().field(numbers[at]).name())),
        None => Ok(()),
    };
    check(&means)?;
    let categories: usize = first.strings.iter().map(|strings| strings.iter().unique().count()).sum();
    let Some(second) = products(roles, &means).filter(|_| numbers.len() + categories <= MOST_TERMS) else {
        return Ok(None);
    };
    let Some(groups) = Groups::read(query, &second, most_groups)? else { return Ok(None) };
    let gram = Gram::new(&groups, numbers.len());
    if gram.rows() == 0.0 {
        return Err(no_rows(roles, None));
    }
    check(&(1..=numbers.len()).map(|at| gram.sums[(at, at)]).collect_vec())?;

    let (mut next_number, mut next_string, mut features, mut places) = (0, 0, vec![], vec![]);
    for column in &roles.features {
        let profile = if column.sort == Sort::Text {
            let categories = &gram.categories[next_string];
            next_string += 1;
            // NULL sorts first here, and last among the codes.
            places.push(categories.iter().sorted_by_key(|(name, _)| name.is_none()).map(|(_, &at)| at).collect_vec());
            Profile::Text {
                names: categories.keys().flatten().cloned().collect(),
                shares: places[places.len() - 1].iter().map(|&at| gram.mean(at)).collect(),
            }
        } else {
            next_number += 1;
            places.push(vec![next_number]);
            let (mean, present) = (means[next_number - 1], first.total(2 * (next_number - 1)));
            Profile::Number {
                mean,
                deviation: gram.deviation(next_number, mean) * (gram.rows() / present.max(1.0)).sqrt(),
            }
        };
        features.push(Feature { name: column.name.clone(), profile });
    }
    let features = Features::new(features, Element::F64, true, true)?;
    let unknowns = (0..places.len()).flat_map(|feature| features.terms(feature)).zip_eq(places.concat()).collect_vec();
    let (label, centre) = (numbers.len(), means[numbers.len() - 1]);
    let factors = unknowns.iter().map(|(term, at)| (*at, term.factor)).collect_vec();
    let penalties = unknowns.iter().map(|(term, _)| term.penalty(options) / 2.0).collect_vec();
    let Some((weights, bias, loss)) = gram.fit(&factors, &penalties, label) else { return Ok(None) };
    // As in any regression that descends, which this one may do later.
    let scale = Some(gram.deviation(label, centre)).filter(|&deviation| deviation > 0.0).unwrap_or(1.0);

    let network = linear(name, features, 1)?.aimed_at(Target::Numbers { centre, scale }, 1, &Loss::Squared)?;
    let order = network.terms.iter().flatten().map(|term| unknowns.iter().position(|(known, _)| known.key == term.key));
    let weights = order.map(|at| at.map_or(0.0, |at| weights[at])).chain([bias]);
    let network = network.with_weights(&Data::F64(weights.map(|weight| weight / scale).collect()))?;
    Ok(Some(Solution { network, rows: gram.rows() as usize, loss }))
}
