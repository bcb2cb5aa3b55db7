//! Sums of products over the rows of a query, which is all that least squares needs of them.

/// Columns go by their positions. A number is *missing* if it is NULL or NaN.
///
/// The result has a row for each group: its strings, and then each sum as a `DOUBLE`, or NULL if there are no rows.
#[derive(Clone, Debug)]
pub struct Moments {
    /// The rows in which this number is missing are left out.
    pub required: usize,
    /// Columns of strings.
    pub groups: Vec<usize>,
    pub products: Vec<[Factor; 2]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Factor {
    One,
    /// 0 where the number is missing, and 1 elsewhere.
    Present(usize),
    /// 0 where the number is missing, and elsewhere the number less this.
    Centred(usize, f64),
}
