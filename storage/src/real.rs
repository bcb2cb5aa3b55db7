//! The bounds of floats.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{Float32Type, Float64Type};
use tenrel_plan::Bounds;

/// Comparisons of one kind that do not wait for each other, and so share SIMD instructions.
const LANES: usize = 8;

pub fn bounds(floats: &dyn Array) -> Bounds {
    let of_run = |(start, end)| match floats.as_primitive_opt::<Float32Type>() {
        Some(singles) => of_values(&singles.values()[start..end]),
        None => of_values(&floats.as_primitive::<Float64Type>().values()[start..end]),
    };
    match floats.nulls().filter(|nulls| nulls.null_count() > 0) {
        Some(nulls) => nulls.valid_slices().map(of_run).fold(Bounds { has_null: true, ..Bounds::EMPTY }, Bounds::union),
        None => of_run((0, floats.len())),
    }
}

fn of_values<T: Copy + Into<f64>>(values: &[T]) -> Bounds {
    let (chunks, rest) = values.as_chunks::<LANES>();
    let (mut min, mut max, mut nan) = ([f64::INFINITY; LANES], [f64::NEG_INFINITY; LANES], [false; LANES]);
    let mut take = |lane: usize, value: f64| {
        min[lane] = if value < min[lane] { value } else { min[lane] };
        max[lane] = if value > max[lane] { value } else { max[lane] };
        nan[lane] |= value.is_nan();
    };
    for chunk in chunks {
        (0..LANES).for_each(|lane| take(lane, chunk[lane].into()));
    }
    rest.iter().for_each(|&value| take(0, value.into()));
    let lanes = (0..LANES).map(|lane| Bounds { min: min[lane], max: max[lane], has_nan: nan[lane], has_null: false });
    lanes.fold(Bounds::EMPTY, Bounds::union)
}
