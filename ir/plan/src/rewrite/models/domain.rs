//! The values that an expression, or an element of a tensor, can take.

use std::collections::BTreeSet;
use std::sync::Arc;

use itertools::Itertools;

use crate::Repr;

/// More spans than this merge into one, and more strings are not listed.
pub(super) const MOST_LISTED: usize = 64;
/// Below this, every whole number is a float.
pub(super) const EXACT: f64 = (1u64 << 53) as f64;

/// It may hold values that never occur, but lacks none that does. The two zeros are one, booleans are 0 and 1, and
/// decimals are unscaled.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Domain {
    /// Closed intervals of numbers, in order and apart.
    pub spans: Vec<(f64, f64)>,
    /// `None` for any string.
    pub texts: Option<BTreeSet<Arc<str>>>,
    pub nan: bool,
    pub null: bool,
    /// Computing the value may raise an error.
    pub can_fail: bool,
}

impl Domain {
    pub fn any() -> Self {
        Self { null: true, ..Self::present() }
    }

    /// Anything but NULL.
    pub fn present() -> Self {
        Self { nan: true, ..Self::between(f64::NEG_INFINITY, f64::INFINITY) }
    }

    pub fn nothing() -> Self {
        Self { texts: Some(BTreeSet::new()), ..Self::of_spans([]) }
    }

    pub fn only_null() -> Self {
        Self { null: true, ..Self::nothing() }
    }

    pub fn between(low: f64, high: f64) -> Self {
        Self::of_spans([(low, high)])
    }

    pub fn point(value: f64) -> Self {
        Self { nan: value.is_nan(), ..Self::between(value, value) }
    }

    /// A bound that was rounded on its way to a float is moved outward.
    pub fn of_wholes(low: f64, high: f64) -> Self {
        Self::between(
            if low.abs() < EXACT { low } else { low.next_down() },
            if high.abs() < EXACT { high } else { high.next_up() },
        )
    }

    pub fn of_texts<'a>(texts: impl IntoIterator<Item = &'a str>) -> Self {
        Self { texts: Some(texts.into_iter().map(Arc::from).collect()), nan: false, ..Self::present() }
    }

    pub fn of_spans(spans: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let sorted = spans.into_iter().filter(|(low, high)| low <= high).sorted_by(|a, b| a.0.total_cmp(&b.0));
        let mut spans =
            sorted.coalesce(|a, b| if b.0 <= a.1 { Ok((a.0, a.1.max(b.1))) } else { Err((a, b)) }).collect_vec();
        if spans.len() > MOST_LISTED {
            spans = vec![(spans[0].0, spans[spans.len() - 1].1)];
        }
        Self { spans, texts: None, nan: false, null: false, can_fail: false }
    }

    pub fn with_spans(&self, spans: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { spans: Self::of_spans(spans).spans, texts: self.texts.clone(), ..*self }
    }

    /// The images of the numbers under a function that never rises, or never falls.
    pub fn map(&self, monotone: impl Fn(f64) -> f64) -> Self {
        let images = self.spans.iter().map(|&(low, high)| (monotone(low), monotone(high)));
        self.with_spans(images.map(|(a, b)| (a.min(b), a.max(b))))
    }

    pub fn and(&self, other: &Self) -> Self {
        let overlaps = self.spans.iter().cartesian_product(&other.spans).map(|(a, b)| (a.0.max(b.0), a.1.min(b.1)));
        Self {
            texts: match (&self.texts, &other.texts) {
                (Some(a), Some(b)) => Some(a & b),
                (a, b) => a.as_ref().or(b.as_ref()).cloned(),
            },
            nan: self.nan && other.nan,
            null: self.null && other.null,
            can_fail: self.can_fail || other.can_fail,
            ..Self::of_spans(overlaps)
        }
    }

    pub fn or(&self, other: &Self) -> Self {
        let texts = self.texts.as_ref().zip(other.texts.as_ref()).map(|(a, b)| a | b);
        Self {
            texts: texts.filter(|texts| texts.len() <= MOST_LISTED),
            nan: self.nan || other.nan,
            null: self.null || other.null,
            can_fail: self.can_fail || other.can_fail,
            ..Self::of_spans(self.spans.iter().chain(&other.spans).copied())
        }
    }

    /// Without the numbers that a type cannot hold. A few whole numbers are listed one by one.
    pub fn within(&self, repr: Repr) -> Self {
        let spans = self.spans.iter().copied();
        let range = match repr {
            Repr::Bool => crate::Range::unsigned(1),
            Repr::Int(range) => range,
            Repr::F32 => return self.with_spans(spans.map(|(low, high)| (single_above(low), -single_above(-high)))),
            _ => return self.clone(),
        };
        let inward = self.with_spans(spans.map(|(low, high)| (low.ceil() + 0.0, high.floor() + 0.0)));
        let wholes = inward.and(&Self { null: true, ..Self::of_wholes(range.min as f64, range.max as f64) });
        let count: f64 = wholes.spans.iter().map(|(low, high)| high - low + 1.0).sum();
        if count > MOST_LISTED as f64 || wholes.magnitude() >= EXACT {
            return wholes;
        }
        let each = wholes.spans.iter().flat_map(|&(low, high)| low as i64..=high as i64);
        wholes.with_spans(each.map(|whole| (whole as f64, whole as f64)))
    }

    /// The least number and the greatest, if there is any.
    pub fn hull(&self) -> Option<(f64, f64)> {
        Some((self.spans.first()?.0, self.spans.last()?.1))
    }

    pub fn magnitude(&self) -> f64 {
        self.hull().map_or(0.0, |(low, high)| low.abs().max(high.abs()))
    }

    pub fn is_finite(&self) -> bool {
        !self.nan && self.magnitude().is_finite()
    }

    pub fn contains(&self, number: f64) -> bool {
        self.spans.iter().any(|&(low, high)| low <= number && number <= high)
    }

    /// The one finite number that the value is, unless it is NULL, if nothing is lost by not computing it.
    pub fn constant(&self) -> Option<f64> {
        self.hull().filter(|(low, high)| low == high && self.is_finite() && !self.can_fail).map(|(only, _)| only)
    }
}

/// The least `f32` that is not below `number`.
fn single_above(number: f64) -> f64 {
    let nearest = number as f32;
    f64::from(if f64::from(nearest) < number { nearest.next_up() } else { nearest })
}
