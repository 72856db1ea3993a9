//! Whitening by a known covariance, which turns generalized least squares into ordinary.

use crate::error::{check_filled, check_finite, check_length, check_values, Error, Result};
use crate::kernel::spectral::sorted_eigen;
use crate::kernel::Matrix;
use crate::units::Units;

/// The covariance of the responses.
pub enum Covariance<'a> {
    /// Independent responses with these variances.
    Diagonal(&'a [f64]),
    /// One matrix for each group of rows. The groups must not overlap.
    Blocks(&'a Units, &'a [&'a [f64]]),
}

/// `V^(-1/2) values` with the symmetric root, if `V` is symmetric positive definite.
///
/// The root is that of the correlation matrix, so that responses on very different scales are not
/// mistaken for a singular block.
pub(crate) fn whiten_block(covariance: Matrix, values: &Matrix) -> Option<Matrix> {
    let scale =
        Matrix::from_diagonal(&covariance.diagonal().map(|variance| variance.sqrt().recip()));
    let correlation = &scale * covariance * &scale;
    let symmetric = (&correlation - correlation.transpose()).iter().all(|x| x.abs() <= 1e-8);
    let (spectrum, vectors) = sorted_eigen(correlation);
    let definite = spectrum.iter().all(|&x| x > 1e-14 * spectrum.len() as f64);
    let inverse_root = || {
        &vectors * Matrix::from_diagonal(&spectrum.map(|x| x.sqrt().recip())) * vectors.transpose()
    };
    (symmetric && definite).then(|| inverse_root() * (scale * values))
}

/// Whitens columns of equal length: those of the Jacobian, and the residuals.
pub fn whiten(columns: &[&[f64]], covariance: &Covariance) -> Result<Vec<Vec<f64>>> {
    check_filled("the Jacobian", columns.len())?;
    let n = columns[0].len();
    for column in columns {
        check_finite("a column of the Jacobian or the residuals", column, n)?;
    }
    let mut whitened: Vec<Vec<f64>> = columns.iter().map(|column| column.to_vec()).collect();
    match covariance {
        Covariance::Diagonal(variances) => {
            check_values("the variances", variances, n, |variance| variance > 0.0)?;
            for column in &mut whitened {
                column.iter_mut().zip(*variances).for_each(|(x, variance)| *x /= variance.sqrt());
            }
        }
        Covariance::Blocks(groups, blocks) => {
            check_length("the list of covariance blocks", blocks.len(), groups.count())?;
            for (block, entries) in blocks.iter().enumerate() {
                let rows = groups.rows(&block);
                let m = rows.len();
                crate::error::check_indices("the rows of a block", rows, n)?;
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
