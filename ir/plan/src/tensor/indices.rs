//! Indices that cannot be out of range, so that a look-up by them raises no error.

use super::*;
use crate::Result;

impl Graph {
    /// A vector of one float, or `last` in its place unless it is a whole number from 0 to `last`.
    pub fn confine(&mut self, code: TensorId, last: u16) -> Result<TensorId> {
        let whole = self.unary(Unary::Floor, code)?;
        let whole = self.with_number(Binary::Max, whole, 0.0)?;
        let last = self.constant(Data::from_f64(self.element(code), [last.into()]), &[1])?;
        let whole = self.binary(Binary::Min, whole, last)?;
        let is_whole = self.binary(Binary::Equal, whole, code)?;
        self.select(is_whole, whole, last)
    }

    /// The largest of `indices`, if they are constants that are not negative, or a cast of [`Self::confine`].
    pub(super) fn last_index(&self, indices: TensorId) -> Option<usize> {
        if let Some(Data::I64(constants)) = self.constant_data(indices) {
            return constants.iter().try_fold(0, |last, &index| Some(usize::try_from(index).ok()?.max(last)));
        }
        let Op::Cast(confined) = self[indices] else { return None };
        let Op::Select([is_whole, whole, last]) = self[confined] else { return None };
        let Op::Binary(Binary::Min, raised, limit) = self[whole] else { return None };
        let Op::Binary(Binary::Max, _, zero) = self[raised] else { return None };
        let number = |node| match self.constant_data(node)? {
            Data::F32(values) if values.len() == 1 => Some(f64::from(values[0])),
            Data::F64(values) if values.len() == 1 => Some(values[0]),
            _ => None,
        };
        let is_number = matches!(self[is_whole], Op::Binary(Binary::Equal, tested, _) if tested == whole);
        let fits = |last: &f64| (0.0..=u16::MAX.into()).contains(last);
        number(last)
            .filter(|_| is_number && limit == last && number(zero) == Some(0.0))
            .filter(fits)
            .map(|last| last as usize)
    }
}
