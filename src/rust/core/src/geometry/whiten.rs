//! Whitening by a known covariance, which turns generalized least squares into ordinary.

use crate::error::{
    check_filled, check_finite, check_indices, check_length, check_values, Error, Result,
};
use crate::kernel::{whiten_block, Matrix};
use crate::units::Units;

/// The covariance of the responses.
pub enum KnownCovariance<'a> {
    /// Independent responses with these variances.
    Diagonal(&'a [f64]),
    /// One matrix for each group of rows. The groups must not overlap.
    Blocks(&'a Units, &'a [&'a [f64]]),
}

/// Whitens columns of equal length: those of the Jacobian, and the residuals.
pub fn whiten(columns: &[&[f64]], covariance: &KnownCovariance) -> Result<Vec<Vec<f64>>> {
    check_filled("the Jacobian", columns.len())?;
    let n = columns[0].len();
    for column in columns {
        check_finite("a column of the Jacobian or the residuals", column, n)?;
    }
    let mut whitened: Vec<Vec<f64>> = columns.iter().map(|column| column.to_vec()).collect();
    match covariance {
        KnownCovariance::Diagonal(variances) => {
            check_values("the variances", variances, n, |variance| variance > 0.0)?;
            for column in &mut whitened {
                column.iter_mut().zip(*variances).for_each(|(x, variance)| *x /= variance.sqrt());
            }
        }
        KnownCovariance::Blocks(groups, blocks) => {
            check_length("the list of covariance blocks", blocks.len(), groups.count())?;
            for (block, entries) in blocks.iter().enumerate() {
                let rows = groups.rows(&block);
                let m = rows.len();
                check_indices("the rows of a block", rows, n)?;
                check_length("a covariance block", entries.len(), m * m)?;
                let values = Matrix::from_fn(m, columns.len(), |i, j| columns[j][rows[i]]);
                let values = whiten_block(Matrix::from_column_slice(m, m, entries), &values)
                    .ok_or(Error::Covariance { block })?;
                for (column, values) in whitened.iter_mut().zip(values.column_iter()) {
                    rows.iter().zip(&values).for_each(|(&row, x)| column[row] = *x);
                }
            }
        }
    }
    Ok(whitened)
}
