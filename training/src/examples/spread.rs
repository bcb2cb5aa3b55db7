//! The mean and the deviation of a column, from parts of it in any order.

/// The bits of the deviation that results keep. The order of the parts shows only far below them.
const KEPT_BITS: i32 = 22;

#[derive(Clone, Copy, Debug, Default)]
pub struct Spread {
    count: f64,
    mean: f64,
    /// Of the differences from the mean.
    squares: f64,
}

impl Spread {
    /// From the sums of `count` differences from `origin`, and of their squares.
    fn of_sums(count: f64, origin: f64, sum: f64, squares: f64) -> Self {
        let shift = if count > 0.0 { sum / count } else { 0.0 };
        Self { count, mean: origin + shift, squares: (squares - sum * shift).max(0.0) }
    }

    /// NaN is left out.
    pub fn of(numbers: &[f64]) -> Self {
        const LANES: usize = 4;
        let origin = numbers.iter().copied().find(|number| !number.is_nan()).unwrap_or(0.0);
        let (mut totals, (whole, rest)) = ([[0.0; LANES]; 3], numbers.as_chunks::<LANES>());
        let last: [f64; LANES] = std::array::from_fn(|lane| rest.get(lane).copied().unwrap_or(f64::NAN));
        for numbers in whole.iter().chain([&last]) {
            for (lane, &number) in numbers.iter().enumerate() {
                let (one, difference) = if number.is_nan() { (0.0, 0.0) } else { (1.0, number - origin) };
                totals[0][lane] += one;
                totals[1][lane] += difference;
                totals[2][lane] += difference * difference;
            }
        }
        let [count, sum, squares] = totals.map(|lanes| lanes.iter().sum::<f64>());
        // `max` would hide that it has overflowed.
        if squares.is_finite() {
            Self::of_sums(count, origin, sum, squares)
        } else {
            Self { count, mean: 0.0, squares }
        }
    }

    pub fn merge(&mut self, other: Self) {
        if self.count == 0.0 {
            *self = other;
        } else if other.count > 0.0 {
            let (count, gap) = (self.count + other.count, other.mean - self.mean);
            self.squares += other.squares + gap * gap * (self.count * other.count / count);
            self.mean += gap * (other.count / count);
            self.count = count;
        }
    }

    pub fn squares(&self) -> f64 {
        self.squares
    }

    pub fn is_finite(&self) -> bool {
        self.squares.is_finite()
    }

    /// The mean, which is 0 of no numbers, and the standard deviation.
    pub fn rounded(&self) -> (f64, f64) {
        let deviation = (self.squares / self.count.max(1.0)).sqrt();
        if deviation < 1e-150 {
            return (self.mean, 0.0);
        }
        let unit = 2f64.powi(deviation.log2().round() as i32 - KEPT_BITS);
        ((self.mean / unit).round() * unit, (deviation / unit).round() * unit)
    }

    /// Whether single precision would blur the differences between the numbers, or could not hold them.
    pub fn needs_doubles(&self) -> bool {
        let (mean, deviation) = self.rounded();
        let reach = mean.abs() + self.squares.sqrt();
        reach > 1e30 || deviation > 0.0 && (deviation < 1e-30 || mean.abs() > 16384.0 * deviation)
    }
}
