//! Arithmetic that is not worth generating: 128-bit division and rare functions.

use crate::kernel::kernels;

/// Two 128-bit operands in memory. The result replaces the first.
#[repr(C, packed)]
pub struct Operands(i128, i128);

/// A function of one or two floats.
#[derive(Clone, Copy, Debug)]
#[repr(u64)]
pub enum Function {
    Erf,
    Sin,
    Cos,
    Power,
    Remainder,
}

kernels! {
    /// Returns whether the product wraps.
    MULTIPLY_WIDE = fn multiply_wide(operands: &mut Operands) -> i64 {
        let (product, wraps) = { operands.0 }.overflowing_mul(operands.1);
        operands.0 = product;
        wraps.into()
    }

    /// The remainder replaces the second operand, which must not be zero.
    DIVIDE_WIDE = fn divide_wide(operands: &mut Operands) -> i64 {
        let Operands(dividend, divisor) = *operands;
        let quotient = dividend.wrapping_div(divisor);
        *operands = Operands(quotient, dividend.wrapping_sub(quotient.wrapping_mul(divisor)));
        0
    }

    /// Returns the bits of the first operand as an `f64`.
    WIDE_TO_FLOAT = fn wide_to_float(operands: &Operands) -> u64 {
        (operands.0 as f64).to_bits()
    }

    FLOAT_TO_WIDE = fn float_to_wide(operands: &mut Operands, bits: u64) -> i64 {
        operands.0 = f64::from_bits(bits) as i128;
        0
    }

    /// `values` holds `lanes` first operands and then as many second ones. Results replace the first.
    APPLY = fn apply_function(function: Function, values: *mut f64, lanes: usize) -> i64 {
        // SAFETY: generated code passes a stack slot of this size, which is aligned for any scalar.
        let (first, second) = unsafe { std::slice::from_raw_parts_mut(values, 2 * lanes) }.split_at_mut(lanes);
        for (a, &b) in first.iter_mut().zip(&*second) {
            *a = match function {
                Function::Erf => libm::erf(*a),
                Function::Sin => a.sin(),
                Function::Cos => a.cos(),
                Function::Power => a.powf(b),
                Function::Remainder => *a % b,
            };
        }
        0
    }
}
