//! The edges of the region in which a model is defined.

use std::borrow::Cow;

use crate::kernel::Rows;

/// Values that must each stay inside one open interval, with their derivatives at one point.
pub struct Constraints<'a> {
    /// The same number of them for each row of data.
    pub values: Cow<'a, [f64]>,
    /// One row for each value.
    pub gradient: Cow<'a, [f64]>,
    /// The interval.
    pub bounds: (f64, f64),
    /// Whether the values are linear in the coordinates.
    pub is_flat: bool,
}

impl Constraints<'_> {
    /// The derivatives as an array.
    pub fn rows(&self) -> Rows<'_> {
        Rows::new(&self.gradient, self.gradient.len() / self.values.len())
    }

    /// How far one value is from the nearer end of the interval.
    pub fn margin(&self, index: usize) -> f64 {
        (self.values[index] - self.bounds.0).min(self.bounds.1 - self.values[index])
    }
}
