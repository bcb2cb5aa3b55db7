//! Element-wise arithmetic beyond the primitives.

use crate::tensor::{Binary, Data, Element, Graph, Op, TensorId, TensorType, Unary};
use crate::{Error, Result};

impl Graph {
    /// The elements of `input`, if it is a constant that training cannot change.
    pub fn constant_data(&self, input: TensorId) -> Option<&Data> {
        match &self[input] {
            Op::Constant(constant) if constant.param().is_none() => Some(constant.data()),
            _ => None,
        }
    }

    /// `number` in every element.
    pub fn filled(&mut self, ty: &TensorType, number: f64) -> Result<TensorId> {
        let number = self.scalar(ty.element, number)?;
        self.broadcast(number, &ty.shape)
    }

    /// `input` where `condition` holds, and `number` elsewhere.
    pub fn or_number(&mut self, condition: TensorId, input: TensorId, number: f64) -> Result<TensorId> {
        let number = self.scalar(self.element(input), number)?;
        self.select(condition, input, number)
    }

    /// `number` where `condition` holds, and `input` elsewhere.
    pub fn number_or(&mut self, condition: TensorId, number: f64, input: TensorId) -> Result<TensorId> {
        let number = self.scalar(self.element(input), number)?;
        self.select(condition, number, input)
    }

    /// A new last axis of `length`, which is true at the position that each of `codes` gives.
    pub fn one_hot(&mut self, codes: TensorId, length: usize) -> Result<TensorId> {
        let positions =
            self.constant(Data::from_f64(self.element(codes), (0..length).map(|at| at as f64)), &[length])?;
        let codes = self.unsqueeze(codes, self.ty(codes).rank())?;
        self.binary(Binary::Equal, codes, positions)
    }

    /// A cast that converts a constant at once, unless that could fail, so that weights stay constants.
    pub fn convert(&mut self, input: TensorId, to: Element) -> Result<TensorId> {
        let data = match (self.constant_data(input), to) {
            _ if self.element(input) == to => return Ok(input),
            (Some(Data::I64(values)), Element::F32) => Data::F32(values.iter().map(|&value| value as f32).collect()),
            (Some(Data::I64(values)), _) => Data::from_f64(to, values.iter().map(|&value| value as f64)),
            (Some(Data::Bool(values)), _) => Data::from_f64(to, values.iter().map(|&value| value.into())),
            (Some(Data::F32(values)), Element::F64) => Data::from_f64(to, values.iter().map(|&value| value.into())),
            (Some(Data::F64(values)), Element::F32) => Data::from_f64(to, values.iter().copied()),
            _ => return self.cast(input, to),
        };
        let shape = self.shape(input).to_vec();
        self.constant(data, &shape)
    }

    /// `input op number`, with the number in the element type of `input`.
    pub fn with_number(&mut self, binary: Binary, input: TensorId, number: f64) -> Result<TensorId> {
        let number = self.scalar(self.element(input), number)?;
        self.binary(binary, input, number)
    }

    /// `number op input`, with the number in the element type of `input`.
    pub fn number_with(&mut self, binary: Binary, number: f64, input: TensorId) -> Result<TensorId> {
        let number = self.scalar(self.element(input), number)?;
        self.binary(binary, number, input)
    }

    pub fn scale(&mut self, input: TensorId, factor: f64) -> Result<TensorId> {
        if factor == 1.0 { Ok(input) } else { self.with_number(Binary::Multiply, input, factor) }
    }

    pub fn square(&mut self, input: TensorId) -> Result<TensorId> {
        self.binary(Binary::Multiply, input, input)
    }

    pub fn tan(&mut self, input: TensorId) -> Result<TensorId> {
        let (sine, cosine) = (self.unary(Unary::Sin, input)?, self.unary(Unary::Cos, input)?);
        self.binary(Binary::Divide, sine, cosine)
    }

    pub fn not_equal(&mut self, a: TensorId, b: TensorId) -> Result<TensorId> {
        let equal = self.binary(Binary::Equal, a, b)?;
        self.unary(Unary::Not, equal)
    }

    pub fn is_nan(&mut self, input: TensorId) -> Result<TensorId> {
        self.not_equal(input, input)
    }

    pub fn is_infinite(&mut self, input: TensorId) -> Result<TensorId> {
        let magnitude = self.unary(Unary::Abs, input)?;
        self.with_number(Binary::Equal, magnitude, f64::INFINITY)
    }

    /// -1, 0 or 1, and NaN for NaN.
    pub fn sign(&mut self, input: TensorId) -> Result<TensorId> {
        let element = self.element(input);
        let (minus_one, one) = (self.scalar(element, -1.0)?, self.scalar(element, 1.0)?);
        let negative = self.with_number(Binary::Less, input, 0.0)?;
        let positive = self.number_with(Binary::Less, 0.0, input)?;
        let otherwise = self.select(negative, minus_one, input)?;
        self.select(positive, one, otherwise)
    }

    pub fn clip(&mut self, input: TensorId, low: Option<TensorId>, high: Option<TensorId>) -> Result<TensorId> {
        let raised = low.map_or(Ok(input), |low| self.binary(Binary::Max, input, low))?;
        high.map_or(Ok(raised), |high| self.binary(Binary::Min, raised, high))
    }

    /// The remainder with the sign of the divisor, as NumPy's `%`.
    pub fn modulo(&mut self, a: TensorId, b: TensorId) -> Result<TensorId> {
        let (remainder, rounded_up) = self.truncated_remainder(a, b)?;
        // Choosing before adding: both sides of a choice are computed, and the other sum may overflow.
        let zero = self.scalar(self.element(b), 0.0)?;
        let correction = self.select(rounded_up, b, zero)?;
        self.binary(Binary::Add, remainder, correction)
    }

    /// The quotient rounded down, as NumPy's `//`.
    pub fn floor_divide(&mut self, a: TensorId, b: TensorId) -> Result<TensorId> {
        let (remainder, rounded_up) = self.truncated_remainder(a, b)?;
        let correction = self.cast(rounded_up, self.element(a))?;
        let quotient = self.binary(Binary::Divide, a, b)?;
        if !self.element(a).is_float() {
            return self.binary(Binary::Subtract, quotient, correction);
        }
        // `floor(a / b)` is one too many when the quotient rounds up to a whole number, as in `1 // 0.1`.
        let multiple = self.binary(Binary::Subtract, a, remainder)?;
        let truncated = self.binary(Binary::Divide, multiple, b)?;
        let truncated = self.unary(Unary::Round, truncated)?;
        let floored = self.binary(Binary::Subtract, truncated, correction)?;
        let by_zero = self.with_number(Binary::Equal, b, 0.0)?;
        self.select(by_zero, quotient, floored)
    }

    /// The remainder of truncating division, and whether that division rounded up.
    fn truncated_remainder(&mut self, a: TensorId, b: TensorId) -> Result<(TensorId, TensorId)> {
        let remainder = self.binary(Binary::Remainder, a, b)?;
        let exact = self.with_number(Binary::Equal, remainder, 0.0)?;
        let negative = self.with_number(Binary::Less, remainder, 0.0)?;
        let negative_divisor = self.with_number(Binary::Less, b, 0.0)?;
        let same_sign = self.binary(Binary::Equal, negative, negative_divisor)?;
        let rounded_down = self.binary(Binary::Or, exact, same_sign)?;
        Ok((remainder, self.unary(Unary::Not, rounded_down)?))
    }

    /// `base ** exponent`. Small whole exponents become products, and are the only kind that integers take.
    pub fn power(&mut self, base: TensorId, exponent: TensorId) -> Result<TensorId> {
        let is_float = self.element(base).is_float();
        let whole = match self.constant_data(exponent).filter(|_| self.shape(exponent).is_empty()) {
            Some(Data::I64(values)) => u64::try_from(values[0]).ok(),
            Some(Data::F32(values)) => (1..=4).find(|&n| n as f32 == values[0]),
            Some(Data::F64(values)) => (1..=4).find(|&n| n as f64 == values[0]),
            _ => None,
        };
        match whole {
            Some(exponent) => self.whole_power(base, exponent),
            None if is_float => self.binary(Binary::Power, base, exponent),
            None => Err(Error::invalid("the exponent of an integer must be one constant that is not negative")
                .with_help("cast the base to DOUBLE")),
        }
    }

    fn whole_power(&mut self, base: TensorId, exponent: u64) -> Result<TensorId> {
        let Some(top_bit) = exponent.checked_ilog2() else {
            let (one, shape) = (self.scalar(self.element(base), 1.0)?, self.shape(base).to_vec());
            return self.broadcast(one, &shape);
        };
        (0..top_bit).rev().try_fold(base, |power, bit| {
            let squared = self.square(power)?;
            if (exponent >> bit) & 1 == 1 { self.binary(Binary::Multiply, squared, base) } else { Ok(squared) }
        })
    }
}
