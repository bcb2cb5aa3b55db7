//! The instructions that compute a register. Each reads only as many bits of its operands as its type has.

use std::cmp::Ordering;

use crate::Result;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
}

#[derive(Clone, Copy)]
pub(crate) struct Type {
    kind: Kind,
    bits: u32,
}

impl Type {
    pub fn named(name: &str) -> Option<Self> {
        let (kind, bits) = match name.split_at_checked(1)? {
            ("p", "red") => (Kind::Unsigned, "1"),
            ("s", bits) => (Kind::Signed, bits),
            ("u" | "b", bits) => (Kind::Unsigned, bits),
            ("f", bits @ ("32" | "64")) => (Kind::Float, bits),
            _ => return None,
        };
        Some(Self { kind, bits: bits.parse().ok()? })
    }

    pub fn bytes(self) -> usize {
        self.bits as usize / 8
    }

    pub fn whole(self, register: u64) -> i128 {
        let (top, spare) = (register << (64 - self.bits), 64 - self.bits);
        if self.kind == Kind::Signed { (top as i64 >> spare).into() } else { (top >> spare).into() }
    }

    fn float(self, register: u64) -> f64 {
        if self.bits == 32 { f32::from_bits(register as u32).into() } else { f64::from_bits(register) }
    }

    /// Rounding twice changes no sum, product, quotient or root of single precision.
    fn of_float(self, value: f64) -> u64 {
        if self.bits == 32 { (value as f32).to_bits().into() } else { value.to_bits() }
    }
}

/// Also takes the bits of the type. `None` for a division by zero.
type OnWholes = fn([i128; 3], u32) -> Option<i128>;

pub(crate) enum Operation {
    Select,
    Whole(Type, OnWholes),
    Float(Type, fn(f64, f64) -> f64),
    MultiplyAdd(Type),
    /// The orders for which it is true, and whether it is for NaN.
    Compare(Type, &'static [Ordering], bool),
    /// To the first type from the second, after a rounding.
    Convert(Type, Type, fn(f64) -> f64),
    /// The third operand is added at twice the width.
    Widen(Type),
    /// From a start, and of a length that is not 0.
    Field(Type),
}

fn whole_operation(name: &[&str]) -> Option<OnWholes> {
    // A shift by the width or more leaves only zeros, or the sign.
    fn distance(by: i128, bits: u32) -> u32 {
        (by as u32).min(bits)
    }
    Some(match name {
        ["mov"] => |[a, ..], _| Some(a),
        ["add"] => |[a, b, _], _| Some(a + b),
        ["sub"] => |[a, b, _], _| Some(a - b),
        ["mul" | "mad", "lo"] => |[a, b, c], _| Some(a.wrapping_mul(b).wrapping_add(c)),
        ["mul", "hi"] => |[a, b, _], bits| Some(a.wrapping_mul(b) >> bits),
        ["div"] => |[a, b, _], _| a.checked_div(b),
        ["rem"] => |[a, b, _], _| a.checked_rem(b),
        ["neg"] => |[a, ..], _| Some(-a),
        ["abs"] => |[a, ..], _| Some(a.abs()),
        ["min"] => |[a, b, _], _| Some(a.min(b)),
        ["max"] => |[a, b, _], _| Some(a.max(b)),
        ["and"] => |[a, b, _], _| Some(a & b),
        ["or"] => |[a, b, _], _| Some(a | b),
        ["xor"] => |[a, b, _], _| Some(a ^ b),
        ["not"] => |[a, ..], _| Some(!a),
        ["shl"] => |[a, b, _], bits| Some(a << distance(b, bits)),
        ["shr"] => |[a, b, _], bits| Some(a >> distance(b, bits)),
        _ => return None,
    })
}

fn float_operation(name: &[&str]) -> Option<fn(f64, f64) -> f64> {
    Some(match name {
        ["add", "rn"] => |a, b| a + b,
        ["sub", "rn"] => |a, b| a - b,
        ["mul", "rn"] => |a, b| a * b,
        ["div", "rn"] => |a, b| a / b,
        ["rcp", "rn"] => |a, _| a.recip(),
        ["sqrt", "rn"] => |a, _| a.sqrt(),
        ["neg"] => |a, _| -a,
        ["abs"] => |a, _| a.abs(),
        ["min"] => f64::min,
        ["max"] => f64::max,
        _ => return None,
    })
}

fn orders(test: &str) -> Option<(&'static [Ordering], bool)> {
    use Ordering::*;
    Some(match test {
        "eq" => (&[Equal], false),
        "ne" => (&[Less, Greater], false),
        "lt" => (&[Less], false),
        "le" => (&[Less, Equal], false),
        "gt" => (&[Greater], false),
        "ge" => (&[Greater, Equal], false),
        "num" => (&[Less, Equal, Greater], false),
        "nan" => (&[], true),
        _ => (orders(test.strip_suffix('u')?)?.0, true),
    })
}

impl Operation {
    /// From the parts of an instruction's name.
    pub fn named(parts: &[&str]) -> Option<Self> {
        let (last, name) = parts.split_last()?;
        let ty = Type::named(last)?;
        Some(match name {
            ["selp"] => Self::Select,
            ["setp", test] => orders(test).map(|(orders, of_nan)| Self::Compare(ty, orders, of_nan))?,
            ["cvt", rounding @ .., to] => {
                let round: fn(f64) -> f64 = match rounding {
                    [] | ["rn"] => |x| x,
                    ["rzi"] => f64::trunc,
                    ["rmi"] => f64::floor,
                    ["rpi"] => f64::ceil,
                    ["rni"] => f64::round_ties_even,
                    _ => return None,
                };
                Self::Convert(Type::named(to)?, ty, round)
            }
            ["fma", "rn"] => Self::MultiplyAdd(ty),
            ["mul" | "mad", "wide"] => Self::Widen(ty),
            ["bfe"] => Self::Field(ty),
            _ if ty.kind == Kind::Float && name != ["mov"] => Self::Float(ty, float_operation(name)?),
            _ => Self::Whole(ty, whole_operation(name)?),
        })
    }

    pub fn apply(&self, operands @ [a, b, c]: [u64; 3]) -> Result<u64> {
        Ok(match *self {
            Self::Select => {
                if c & 1 == 1 {
                    a
                } else {
                    b
                }
            }
            Self::Whole(ty, operation) => {
                operation(operands.map(|operand| ty.whole(operand)), ty.bits).ok_or("a division by zero")? as u64
            }
            Self::Field(ty) => Type { bits: c as u32, ..ty }.whole((ty.whole(a) >> b) as u64) as u64,
            Self::Widen(ty) => ((ty.whole(a) * ty.whole(b)) as u64).wrapping_add(c),
            Self::Float(ty, operation) => ty.of_float(operation(ty.float(a), ty.float(b))),
            Self::MultiplyAdd(Type { bits: 32, .. }) => {
                let [a, b, c] = operands.map(|operand| f32::from_bits(operand as u32));
                a.mul_add(b, c).to_bits().into()
            }
            Self::MultiplyAdd(ty) => ty.of_float(ty.float(a).mul_add(ty.float(b), ty.float(c))),
            Self::Compare(ty, orders, of_nan) => {
                let is_float = ty.kind == Kind::Float;
                let order =
                    if is_float { ty.float(a).partial_cmp(&ty.float(b)) } else { Some(ty.whole(a).cmp(&ty.whole(b))) };
                order.map_or(of_nan, |order| orders.contains(&order)).into()
            }
            Self::Convert(to, from, round) => match (to, from.kind) {
                (Type { kind: Kind::Float, .. }, Kind::Float) => to.of_float(round(from.float(a))),
                (Type { kind: Kind::Float, bits: 32 }, _) => (from.whole(a) as f32).to_bits().into(),
                (Type { kind: Kind::Float, .. }, _) => (from.whole(a) as f64).to_bits(),
                (Type { kind, bits }, Kind::Float) => {
                    let least = if kind == Kind::Signed { -1 << (bits - 1) } else { 0 };
                    (round(from.float(a)) as i128).clamp(least, least + (1 << bits) - 1) as u64
                }
                _ => to.whole(from.whole(a) as u64) as u64,
            },
        })
    }
}
