//! Random effects: `V = I + Z S Z'`, where `S` has one block for each group of each term.

pub(crate) mod sweep;
pub(crate) mod tree;

use std::ops::Range;

use crate::error::{check_filled, check_finite, check_indices, check_length, Error, Result};
use crate::kernel::Matrix;

/// The effects that a term gives to each group of a factor.
#[derive(Debug, Clone)]
pub struct Term {
    /// The position of the factor.
    pub factor: usize,
    /// Its columns of `Z`.
    pub columns: Range<usize>,
}

/// The random part of a model.
#[derive(Clone)]
pub struct Effects<'a> {
    /// For each factor, the group of each row. If they are nested, the outermost is first.
    pub(crate) groups: Vec<Vec<usize>>,
    pub(crate) columns: Vec<&'a [f64]>,
    pub(crate) terms: Vec<Term>,
    /// The covariance of the effects of one row, relative to that of its residual.
    pub(crate) covariance: Matrix,
}

impl<'a> Effects<'a> {
    /// The terms have these `factors`, in rising order, and `sizes`. They take `columns` in turn.
    pub fn new(
        groups: Vec<Vec<usize>>,
        columns: Vec<&'a [f64]>,
        (factors, sizes): (&[usize], &[usize]),
        covariance: &[f64],
    ) -> Result<Self> {
        let (n, width) = (groups.first().map_or(0, Vec::len), columns.len());
        check_filled("the groups", n)?;
        for codes in &groups {
            check_length("the groups", codes.len(), n)?;
            check_indices("the groups", codes, n)?;
        }
        columns.iter().try_for_each(|column| check_finite("a random effect", column, n))?;
        check_length("the terms of the random effects", factors.len(), sizes.len())?;
        check_length("the random effects", width, sizes.iter().sum())?;
        check_finite("their covariance", covariance, width * width)?;
        let mut distinct = factors.to_vec();
        distinct.dedup();
        if !distinct.into_iter().eq(0..groups.len()) || sizes.contains(&0) {
            return Err(Error::Value { what: "the terms of the random effects", index: 0 });
        }
        let term = |end: &mut usize, (&factor, &size): (&usize, &usize)| {
            Some(Term { factor, columns: std::mem::replace(end, *end + size)..*end })
        };
        let terms = factors.iter().zip(sizes).scan(0, term).collect();
        let covariance = Matrix::from_column_slice(width, width, covariance);
        Ok(Self { groups, columns, terms, covariance })
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.groups[0].len()
    }

    /// The rows of `Z` for these `rows`, each times `scale(row)`.
    pub(crate) fn design(&self, rows: &[usize], scale: impl Fn(usize) -> f64) -> Vec<f64> {
        let of_row = |&row: &usize| {
            let scale = scale(row);
            self.columns.iter().map(move |column| scale * column[row])
        };
        rows.iter().flat_map(of_row).collect()
    }
}
