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
    /// NaN is left out.
    pub fn of(numbers: &[f64]) -> Self {
        match Self::of_all(numbers) {
            spread if spread.is_finite() => spread,
            _ => Self::of_all(&numbers.iter().copied().filter(|number| !number.is_nan()).collect::<Vec<_>>()),
        }
    }

    fn of_all(numbers: &[f64]) -> Self {
        const LANES: usize = 8;
        let Some(&origin) = numbers.first() else { return Self::default() };
        let (mut totals, (whole, rest)) = ([[0.0; LANES]; 2], numbers.as_chunks::<LANES>());
        let mut add = |numbers: &[f64; LANES]| {
            let differences = numbers.map(|number| number - origin);
            totals[0] = std::array::from_fn(|lane| totals[0][lane] + differences[lane]);
            totals[1] = std::array::from_fn(|lane| totals[1][lane] + differences[lane] * differences[lane]);
        };
        whole.iter().for_each(&mut add);
        add(&std::array::from_fn(|lane| rest.get(lane).copied().unwrap_or(origin)));
        let (count, [sum, squares]) = (numbers.len() as f64, totals.map(|lanes| lanes.iter().sum::<f64>()));
        // `max` would hide that it has overflowed.
        let squares = if squares.is_finite() { (squares - sum * (sum / count)).max(0.0) } else { squares };
        Self { count, mean: origin + sum / count, squares }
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
