//! The operations of `loops` on one lane.

use tenrel_loops::{Binary, Compare, Convert, Scalar, Unary};

/// As in a constant: an integer or an address with its sign extended, 0 or 1, or the bits of an `f64`.
pub type Lane = i128;

#[inline]
pub fn wrap(scalar: Scalar, value: Lane) -> Lane {
    match scalar {
        Scalar::Bool => value & 1,
        Scalar::I8 => (value as i8).into(),
        Scalar::I16 => (value as i16).into(),
        Scalar::I32 => (value as i32).into(),
        Scalar::I64 | Scalar::Ptr => (value as i64).into(),
        Scalar::I128 | Scalar::F32 | Scalar::F64 => value,
    }
}

fn unsigned(scalar: Scalar, value: Lane) -> u128 {
    value as u128 & u128::MAX >> (128 - scalar.bits())
}

fn float(value: Lane) -> f64 {
    f64::from_bits(value as u64)
}

/// A double has over twice the digits of a single, so rounding twice gives what one operation on singles would.
fn of_float(scalar: Scalar, value: f64) -> Lane {
    if scalar == Scalar::F32 { f64::from(value as f32) } else { value }.to_bits().into()
}

fn to_bits(scalar: Scalar, value: Lane) -> Lane {
    if scalar == Scalar::F32 { (float(value) as f32).to_bits().into() } else { value }
}

fn from_bits(scalar: Scalar, bits: Lane) -> Lane {
    match scalar {
        Scalar::F32 => of_float(scalar, f32::from_bits(bits as u32).into()),
        Scalar::F64 => (bits as u64).into(),
        _ => wrap(scalar, bits),
    }
}

/// # Safety
/// The bytes at `address` must be readable.
#[inline]
pub unsafe fn load(address: usize, scalar: Scalar) -> Lane {
    // SAFETY: the caller's promise.
    let bits = unsafe {
        match scalar.bytes() {
            1 => (address as *const i8).read().into(),
            2 => (address as *const i16).read_unaligned().into(),
            4 => (address as *const i32).read_unaligned().into(),
            8 => (address as *const i64).read_unaligned().into(),
            _ => (address as *const i128).read_unaligned(),
        }
    };
    from_bits(scalar, bits)
}

/// # Safety
/// The bytes at `address` must be writable.
#[inline]
pub unsafe fn store(address: usize, scalar: Scalar, value: Lane) {
    let bits = to_bits(scalar, value);
    // SAFETY: the caller's promise.
    unsafe {
        match scalar.bytes() {
            1 => (address as *mut i8).write(bits as i8),
            2 => (address as *mut i16).write_unaligned(bits as i16),
            4 => (address as *mut i32).write_unaligned(bits as i32),
            8 => (address as *mut i64).write_unaligned(bits as i64),
            _ => (address as *mut i128).write_unaligned(bits),
        }
    }
}

pub fn unary(op: Unary, scalar: Scalar, a: Lane) -> Lane {
    let function = match op {
        Unary::CountOnes => return unsigned(scalar, a).count_ones().into(),
        Unary::TrailingZeros => return a.trailing_zeros().into(),
        Unary::Negate => |x: f64| -x,
        Unary::Abs => f64::abs,
        Unary::Sqrt => f64::sqrt,
        Unary::Floor => f64::floor,
        Unary::Ceil => f64::ceil,
        Unary::Truncate => f64::trunc,
        Unary::RoundHalfEven => f64::round_ties_even,
        Unary::RoundHalfAway => f64::round,
    };
    of_float(scalar, function(float(a)))
}

/// What is undefined gives some number.
#[inline]
pub fn binary(op: Binary, scalar: Scalar, a: Lane, b: Lane) -> Lane {
    if scalar.is_float() {
        let (x, y) = (float(a), float(b));
        let value = match op {
            Binary::Add => x + y,
            Binary::Subtract => x - y,
            Binary::Multiply => x * y,
            Binary::Divide => x / y,
            _ => x % y,
        };
        return of_float(scalar, value);
    }
    let value = match op {
        Binary::Add => a.wrapping_add(b),
        Binary::Subtract => a.wrapping_sub(b),
        Binary::Multiply => a.wrapping_mul(b),
        Binary::Divide => a.checked_div(b).unwrap_or(0),
        Binary::Remainder => a.checked_rem(b).unwrap_or(0),
        Binary::UnsignedDivide => unsigned(scalar, a).checked_div(unsigned(scalar, b)).unwrap_or(0) as Lane,
        Binary::UnsignedRemainder => unsigned(scalar, a).checked_rem(unsigned(scalar, b)).unwrap_or(0) as Lane,
        Binary::And => a & b,
        Binary::Or => a | b,
        Binary::Xor => a ^ b,
        Binary::ShiftLeft => a.wrapping_shl(b as u32),
        Binary::ShiftRight => a.wrapping_shr(b as u32),
        Binary::UnsignedShiftRight => unsigned(scalar, a).wrapping_shr(b as u32) as Lane,
    };
    wrap(scalar, value)
}

pub fn overflows(op: Binary, scalar: Scalar, a: Lane, b: Lane) -> bool {
    let exact = match op {
        Binary::Add => a.checked_add(b),
        Binary::Subtract => a.checked_sub(b),
        _ => a.checked_mul(b),
    };
    exact.is_none_or(|exact| wrap(scalar, exact) != exact)
}

#[inline]
pub fn compare(op: Compare, scalar: Scalar, a: Lane, b: Lane) -> bool {
    op.holds(match op {
        _ if scalar.is_float() => float(a).partial_cmp(&float(b)),
        Compare::UnsignedLess => Some((a as u128).cmp(&(b as u128))),
        _ => Some(a.cmp(&b)),
    })
}

#[inline]
pub fn convert(how: Convert, from: Scalar, to: Scalar, a: Lane) -> Lane {
    match (how, from.is_float(), to) {
        (Convert::Bits, ..) => from_bits(to, to_bits(from, a)),
        (Convert::Unsigned, ..) => wrap(to, unsigned(from, a) as Lane),
        (Convert::Signed, true, Scalar::F32 | Scalar::F64) => of_float(to, float(a)),
        (Convert::Signed, true, _) => wrap(to, float(a) as Lane),
        (Convert::Signed, false, Scalar::F32) => of_float(to, (a as f32).into()),
        (Convert::Signed, false, Scalar::F64) => of_float(to, a as f64),
        (Convert::Signed, false, _) => wrap(to, a),
    }
}
