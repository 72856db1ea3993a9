//! The columns of a design, as the caller holds them.

/// One column of a design.
#[derive(Clone, Copy)]
pub enum Column<'a> {
    /// A value for each row, or one for all of them.
    Values(&'a [f64]),
    /// A value for each level of a factor.
    Coded(Coded<'a>),
}

/// A column of a factor, or of its product with a covariate.
#[derive(Clone, Copy)]
pub struct Coded<'a> {
    /// Each row's level, counted from 1.
    pub levels: &'a [i32],
    /// The value at each level.
    pub values: &'a [f64],
    /// What multiplies it in each row.
    pub times: Option<&'a [f64]>,
}

impl Coded<'_> {
    /// The value at a row's level; NaN if there is no such level.
    #[inline]
    pub(super) fn at_level_of(&self, row: usize) -> f64 {
        self.values.get((self.levels[row] as usize).wrapping_sub(1)).copied().unwrap_or(f64::NAN)
    }
}

impl Column<'_> {
    /// The first of its lengths that is not `rows`, or else that.
    pub(super) fn length(&self, rows: usize) -> usize {
        match self {
            Self::Values([_]) => rows,
            Self::Values(values) => values.len(),
            Self::Coded(coded) if coded.levels.len() != rows => coded.levels.len(),
            Self::Coded(coded) => coded.times.map_or(rows, <[f64]>::len),
        }
    }

    /// Writes the values of the rows from `first` on.
    pub(super) fn fill<'c>(&self, first: usize, cells: impl Iterator<Item = &'c mut f64>) {
        match self {
            Self::Values([constant]) => cells.for_each(|cell| *cell = *constant),
            Self::Values(values) => cells.zip(&values[first..]).for_each(|(cell, x)| *cell = *x),
            Self::Coded(coded) => {
                for (cell, row) in cells.zip(first..) {
                    *cell = coded.at_level_of(row) * coded.times.map_or(1.0, |times| times[row]);
                }
            }
        }
    }
}
