//! The Gregorian calendar, with no table and no branch.

use tenrel_loops::{Scalar, Value};
use tenrel_plan::{DatePart, Range};

use crate::emitter::Emitter;

/// The calendar repeats after 400 years of this many days.
const ERA_DAYS: i128 = 146_097;
/// From 1 March of year 0 to 1 January 1970. Years that start in March have their leap day last.
const EPOCH: i128 = 719_468;

impl Emitter<'_> {
    /// An `i32`.
    pub fn date_part(&self, part: DatePart, days: Value, range: Range) -> Value {
        // Going back whole eras keeps everything positive. 32 bits suffice for any date within a million years.
        let (scalar, eras) =
            if Range::signed(29).contains(range) { (Scalar::I32, 2_000) } else { (Scalar::I64, 15_000) };
        let quarter_days = self.add(self.mul(self.add(self.convert(days, scalar), EPOCH + eras * ERA_DAYS), 4), 3);
        let century = self.convert(self.udiv(quarter_days, ERA_DAYS), Scalar::I32);
        let in_century = self.or(self.convert(self.urem(quarter_days, ERA_DAYS), Scalar::I32), 3);
        let day_of_year = self.udiv(self.urem(in_century, 1461), 4);
        // Five months from March on have 153 days.
        let fifth_days = self.add(self.mul(day_of_year, 5), 2);
        let from_march = self.udiv(fifth_days, 153);
        let in_next_year = self.ge(from_march, 10);
        let month = self.select(in_next_year, self.sub(from_march, 9), self.add(from_march, 3));
        match part {
            DatePart::Year => {
                let year = self.add(self.mul(century, 100), self.udiv(in_century, 1461));
                self.add(self.sub(year, 400 * eras), self.convert(in_next_year, Scalar::I32))
            }
            DatePart::Quarter => self.udiv(self.add(month, 2), 3),
            DatePart::Month => month,
            DatePart::Day => self.add(self.udiv(self.urem(fifth_days, 153), 5), 1),
        }
    }
}
